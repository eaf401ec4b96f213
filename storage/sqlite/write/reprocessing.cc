// Replaces the stacks and issues of stored patterns after an upload.
#include "storage/sqlite/write/updates.h"

#include <map>
#include <set>
#include <utility>

#include "common/status_macros.h"
#include "storage/model/records.h"
#include "storage/model/report_body.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/pattern_reader.h"
#include "storage/sqlite/write/batch_writer.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {
namespace {

struct LeafMembership {
  int64_t issue;
  int64_t first_leaf;
};

// Returns the membership of each of a pattern's leaves.
absl::StatusOr<std::map<int64_t, LeafMembership>> MembershipsOf(Connection& connection,
                                                                int64_t pattern) {
  std::map<int64_t, LeafMembership> memberships;
  TREEFALL_TRY(connection.ForEach("SELECT issue, leaf, leaves FROM memberships WHERE pattern = ?",
                                  {pattern}, [&](const Row& row) -> absl::Status {
                                    TREEFALL_ASSIGN(const std::string leaves, Unpack(row.Bytes(2)));
                                    for (const uint64_t leaf : SplitIds(leaves)) {
                                      memberships[Signed(leaf)] = {row.Integer(0), row.Integer(1)};
                                    }
                                    return absl::OkStatus();
                                  }));
  return memberships;
}

// Shapes are counted under an issue's first leaf. When issues join, their counts are combined. When
// an issue splits, each part keeps all the shapes, because the counts do not record their leaf.
absl::Status MoveShapes(Connection& connection, int64_t pattern,
                        const std::set<std::pair<int64_t, int64_t>>& moves) {
  for (const auto& [from, to] : moves) {
    if (from == to) continue;
    TREEFALL_TRY(connection.Run(
        "INSERT INTO shapes (pattern, leaf, shape, reports, last_seen, newest, message)"
        " SELECT pattern, ?3, shape, reports, last_seen, iif(?3 < ?2, 0, newest), message"
        " FROM shapes WHERE pattern = ?1 AND leaf = ?2"
        " ON CONFLICT DO UPDATE SET reports = max(reports, excluded.reports)",
        {pattern, from, to}));
  }
  return connection.Run(
      "DELETE FROM shapes WHERE pattern = ?1"
      " AND leaf NOT IN (SELECT leaf FROM memberships WHERE pattern = ?1)",
      {pattern});
}

// `moves` holds pairs of issue numbers, from and to. Numbers above `last_known` are new issues.
absl::Status MoveTriage(Connection& connection, const std::set<std::pair<int64_t, int64_t>>& moves,
                        int64_t last_known, int64_t now) {
  IssueRows rows(connection, now);
  std::vector<IssueGraph::Move> by_id;
  std::set<uint64_t> created, emptied;
  for (const auto& [from, to] : moves) {
    TREEFALL_ASSIGN(const uint64_t from_id, rows.Load(from));
    TREEFALL_ASSIGN(const uint64_t to_id, rows.Load(to));
    by_id.emplace_back(from_id, to_id);
    if (to > last_known) created.insert(to_id);
    TREEFALL_ASSIGN(const bool has_reports,
                    connection.Exists("SELECT 1 FROM memberships JOIN patterns ON number = pattern"
                                      " WHERE issue = ? AND reports > removed LIMIT 1",
                                      {from}));
    if (!has_reports) emptied.insert(from_id);
  }
  // An emptied issue may still have counts of removed reports, which cannot be reprocessed.
  for (const auto& [from, to] : rows.graph().MoveReports(by_id, created, emptied)) {
    TREEFALL_TRY(connection.Run("UPDATE memberships SET issue = ? WHERE issue = ?",
                                {rows.NumberOf(to), rows.NumberOf(from)}));
  }
  return rows.Save();
}

absl::Status ReplacePattern(Connection& connection, PatternWriter& writer, int64_t number,
                            const PatternRecord& pattern, int64_t now) {
  TREEFALL_ASSIGN(const auto before, MembershipsOf(connection, number));
  TREEFALL_ASSIGN(const int64_t last_known,
                  connection.IntegerOrZero("SELECT max(number) FROM issues"));
  TREEFALL_TRY(connection.Run("DELETE FROM memberships WHERE pattern = ?", {number}));
  TREEFALL_TRY(connection.Run("DELETE FROM outlines WHERE pattern = ?", {number}));
  TREEFALL_TRY(writer.WriteContents(number, pattern));
  TREEFALL_ASSIGN(const auto after, MembershipsOf(connection, number));

  std::set<std::pair<int64_t, int64_t>> issue_moves, leaf_moves;
  for (const auto& [leaf, old] : before) {
    const auto found = after.find(leaf);
    if (found == after.end()) return Damaged("pattern");
    if (old.issue != found->second.issue) issue_moves.emplace(old.issue, found->second.issue);
    leaf_moves.emplace(old.first_leaf, found->second.first_leaf);
  }
  TREEFALL_TRY(MoveShapes(connection, number, leaf_moves));

  return MoveTriage(connection, issue_moves, last_known, now);
}

}  // namespace

absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(Connection& connection,
                                                            std::string_view project,
                                                            std::string_view release,
                                                            int64_t version) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  PatternReader reader(connection);
  std::vector<StoredPattern> patterns;
  TREEFALL_TRY(connection.ForEach(
      "SELECT number, id FROM patterns WHERE project = ? AND release = ? AND uploads < ? LIMIT ?",
      {number, release, version, kMaxPatternsPerBatch}, [&](const Row& row) -> absl::Status {
        StoredPattern& pattern = patterns.emplace_back();
        pattern.id = row.Integer(1);
        TREEFALL_ASSIGN(pattern.outline, reader.Outline(row.Integer(0)));
        return reader.AddStacks(number, row.Integer(0), pattern.outline);
      }));
  return patterns;
}

absl::StatusOr<uint64_t> ReplacePatterns(Connection& connection, std::string_view project,
                                         const std::vector<PatternRecord>& patterns,
                                         PinnedRows& pins, int64_t now) {
  TREEFALL_ASSIGN(const int64_t project_number, ProjectNumber(connection, project));
  PatternWriter writer(connection, project_number, pins);
  uint64_t reprocessed = 0;
  for (const PatternRecord& pattern : patterns) {
    int64_t number = 0;
    uint64_t reports = 0;
    std::string stacks;
    TREEFALL_TRY(connection.ForEach(
        "SELECT number, reports - removed, stacks FROM patterns JOIN outlines ON pattern = number"
        " WHERE project = ? AND id = ? AND uploads < ?",
        {project_number, Signed(pattern.id), pattern.uploads}, [&](const Row& row) -> absl::Status {
          number = row.Integer(0);
          reports = row.Integer(1);
          TREEFALL_ASSIGN(stacks, Unpack(row.Bytes(2)));
          return absl::OkStatus();
        }));
    if (number == 0) continue;
    TREEFALL_TRY(connection.Run("UPDATE patterns SET uploads = ? WHERE number = ?",
                                {pattern.uploads, number}));
    if (stacks == StackIds(pattern)) continue;
    TREEFALL_TRY(ReplacePattern(connection, writer, number, pattern, now));
    reprocessed += reports;
  }
  return reprocessed;
}

}  // namespace treefall::sqlite
