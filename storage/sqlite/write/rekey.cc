#include "storage/sqlite/write/rekey.h"

#include <map>
#include <set>
#include <utility>

#include "common/status_macros.h"
#include "storage/model/id_list.h"
#include "storage/model/packing.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/pattern_reader.h"
#include "storage/sqlite/write/pattern_writer.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {
namespace {

struct Member {
  int64_t issue;
  int64_t first_leaf;
};

// By leaf.
absl::StatusOr<std::map<int64_t, Member>> MembersOf(Connection& connection, int64_t pattern) {
  std::map<int64_t, Member> members;
  TREEFALL_TRY(connection.ForEach("SELECT issue, leaf, leaves FROM memberships WHERE pattern = ?",
                                  {pattern}, [&](const Row& row) -> absl::Status {
                                    TREEFALL_ASSIGN(const std::string leaves, Unpack(row.Bytes(2)));
                                    for (const uint64_t leaf : SplitIds(leaves)) {
                                      members[Signed(leaf)] = {row.Integer(0), row.Integer(1)};
                                    }
                                    return absl::OkStatus();
                                  }));
  return members;
}

// Shapes are counted under an issue's first leaf. Where issues join, so do their counts. Where one
// splits, each part keeps all of its shapes, as the counts cannot tell whose they were.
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

absl::Status Replace(Connection& connection, PatternWriter& writer, int64_t number,
                     const PatternRecord& pattern, int64_t now) {
  TREEFALL_ASSIGN(const auto before, MembersOf(connection, number));
  TREEFALL_ASSIGN(const std::optional<int64_t> last_known,
                  connection.Integer("SELECT max(number) FROM issues"));
  TREEFALL_TRY(connection.Run("DELETE FROM memberships WHERE pattern = ?", {number}));
  TREEFALL_TRY(connection.Run("DELETE FROM outlines WHERE pattern = ?", {number}));
  TREEFALL_TRY(writer.Fill(number, pattern));
  TREEFALL_ASSIGN(const auto after, MembersOf(connection, number));

  std::set<std::pair<int64_t, int64_t>> issue_moves, leaf_moves;
  for (const auto& [leaf, old] : before) {
    const auto found = after.find(leaf);
    if (found == after.end()) return Damaged("pattern");
    if (old.issue != found->second.issue) issue_moves.emplace(old.issue, found->second.issue);
    leaf_moves.emplace(old.first_leaf, found->second.first_leaf);
  }
  TREEFALL_TRY(MoveShapes(connection, number, leaf_moves));

  std::set<int64_t> heads, heirs;
  const auto note_head = [&](int64_t issue) -> absl::Status {
    TREEFALL_ASSIGN(const auto head,
                    connection.Integer("SELECT head FROM issues WHERE number = ?", {issue}));
    heads.insert(head.value_or(issue));
    return absl::OkStatus();
  };
  for (const auto& [from, to] : issue_moves) {
    TREEFALL_TRY(note_head(from));
    if (heirs.insert(to).second && to > last_known) {
      TREEFALL_TRY(Inherit(connection, from, to, now));
    }
  }
  int64_t retired = 0;
  for (const auto& [from, to] : issue_moves) {
    if (std::exchange(retired, from) != from) TREEFALL_TRY(RetireIfEmpty(connection, from, to));
  }
  for (const int64_t heir : heirs) TREEFALL_TRY(note_head(heir));
  for (const int64_t head : heads) TREEFALL_TRY(Recount(connection, head));
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(Connection& connection,
                                                          std::string_view project,
                                                          std::string_view release,
                                                          int64_t version) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  PatternReader reader(connection);
  std::vector<StoredPattern> patterns;
  TREEFALL_TRY(connection.ForEach(
      "SELECT number, id FROM patterns WHERE project = ? AND release = ? AND uploads < ? LIMIT ?",
      {number, release, version, kPatternsAtOnce}, [&](const Row& row) -> absl::Status {
        StoredPattern& pattern = patterns.emplace_back();
        pattern.id = row.Integer(1);
        TREEFALL_ASSIGN(pattern.outline, reader.Outline(row.Integer(0)));
        return reader.AddStacks(number, row.Integer(0), pattern.outline);
      }));
  return patterns;
}

absl::StatusOr<uint64_t> ReplacePatterns(Connection& connection, std::string_view project,
                                         const std::vector<PatternRecord>& patterns, Pins& pins,
                                         int64_t now) {
  TREEFALL_ASSIGN(const int64_t project_number, ProjectNumber(connection, project));
  PatternWriter writer(connection, project_number, pins);
  uint64_t mended = 0;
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
    TREEFALL_TRY(Replace(connection, writer, number, pattern, now));
    mended += reports;
  }
  return mended;
}

}  // namespace treefall::sqlite
