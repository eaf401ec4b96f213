// Lists stored patterns, and replaces their stacks and issues.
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

// Shapes are counted under an issue's first leaf. When issues join, their counts are combined. When
// an issue splits, each part keeps all the shapes, because the counts do not record their leaf.
absl::Status MoveShapes(Connection& connection, int64_t pattern,
                        const Regrouping::Memberships& before, const PatternRecord& after) {
  std::map<uint32_t, int64_t> first_leaves;
  for (const IssueRecord& issue : after.issues) {
    for (const uint32_t leaf : issue.leaves) first_leaves[leaf] = issue.leaves.front();
  }
  std::set<std::pair<int64_t, int64_t>> moves;
  for (const auto& old : before) {
    for (const uint32_t leaf : old.leaves) moves.emplace(old.leaves.front(), first_leaves[leaf]);
  }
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

absl::StatusOr<std::vector<StoredPattern>> ReadPatterns(Connection& connection, int64_t project,
                                                        Sql sql, Values values) {
  PatternReader reader(connection);
  std::vector<StoredPattern> patterns;
  TREEFALL_TRY(connection.ForEach(sql, values, [&](const Row& row) -> absl::Status {
    StoredPattern& pattern = patterns.emplace_back();
    pattern.id = row.Integer(1);
    pattern.service = row.String(2);
    pattern.reports = row.Integer(3);
    TREEFALL_ASSIGN(pattern.issues, reader.Memberships(row.Integer(0)));
    TREEFALL_ASSIGN(pattern.outline, reader.Outline(row.Integer(0)));
    return reader.AddStacks(project, row.Integer(0), pattern.outline);
  }));
  return patterns;
}

#define TREEFALL_STORED_PATTERNS "SELECT number, id, service, reports - removed FROM patterns"

}  // namespace

absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(Connection& connection,
                                                            std::string_view project,
                                                            std::string_view release,
                                                            int64_t version) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  return ReadPatterns(connection, number,
                      TREEFALL_STORED_PATTERNS
                      " WHERE project = ? AND release = ? AND uploads < ? LIMIT ?",
                      {number, release, version, kMaxPatternsPerBatch});
}

absl::StatusOr<std::vector<std::string>> ProjectsWithPostponedPatterns(Connection& connection) {
  std::vector<std::string> names;
  TREEFALL_TRY(
      connection.ForEach("SELECT name FROM projects p WHERE EXISTS (SELECT 1 FROM patterns INDEXED "
                         "BY postponed_patterns"
                         " WHERE project = p.number AND is_postponed AND reports > removed)",
                         {}, [&](const Row& row) { names.push_back(row.String(0)); }));
  return names;
}

absl::StatusOr<std::vector<StoredPattern>> PostponedPatterns(Connection& connection,
                                                             std::string_view project,
                                                             ContentId after) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  return ReadPatterns(connection, number,
                      TREEFALL_STORED_PATTERNS
                      " WHERE project = ? AND id > ? AND is_postponed AND reports > removed"
                      " ORDER BY id LIMIT ?",
                      {number, after != 0 ? Signed(after) : INT64_MIN, kMaxPatternsPerBatch});
}

absl::StatusOr<std::vector<StoredPattern>> ListPatterns(Connection& connection,
                                                        std::string_view project,
                                                        std::optional<uint64_t> issue,
                                                        ContentId after) {
  constexpr Sql kOfProject = TREEFALL_STORED_PATTERNS
      " WHERE project = ? AND id > ? AND reports > removed ORDER BY id LIMIT ?";
  constexpr Sql kOfIssue = TREEFALL_STORED_PATTERNS
      " WHERE number IN (SELECT pattern FROM issues named JOIN issues i USING (head)"
      "  JOIN memberships ON issue = i.number WHERE named.number = ?)"
      " AND id > ? AND reports > removed ORDER BY id LIMIT ?";
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  int64_t scope = number;
  if (issue) {
    TREEFALL_ASSIGN(scope, IssueNumber(connection, number, *issue));
  }
  return ReadPatterns(connection, number, issue ? kOfIssue : kOfProject,
                      {scope, after != 0 ? Signed(after) : INT64_MIN, kMaxPatternsPerBatch});
}

absl::StatusOr<uint64_t> ReplacePatterns(Connection& connection, std::string_view project,
                                         const std::vector<PatternRecord>& patterns,
                                         ReprocessCause cause, PinnedRows& pins, int64_t now) {
  TREEFALL_ASSIGN(const int64_t project_number, ProjectNumber(connection, project));
  PatternWriter writer(connection, project_number, pins);
  PatternReader reader(connection);
  uint64_t reprocessed = 0;
  for (const PatternRecord& pattern : patterns) {
    int64_t number = 0;
    uint64_t reports = 0;
    ReplacedPattern stored;
    TREEFALL_TRY(connection.ForEach(
        "SELECT number, reports - removed, stacks, uploads, is_postponed FROM patterns"
        " JOIN outlines ON pattern = number WHERE project = ? AND id = ?",
        {project_number, Signed(pattern.id)}, [&](const Row& row) -> absl::Status {
          number = row.Integer(0);
          reports = row.Integer(1);
          TREEFALL_ASSIGN(const std::string stacks, Unpack(row.Bytes(2)));
          stored = {row.Integer(3), row.Integer(4) != 0, stacks == StackIds(pattern)};
          return absl::OkStatus();
        }));
    if (number == 0) continue;
    TREEFALL_ASSIGN(stored.issues, reader.Memberships(number));
    const Replacement replacement = ChooseReplacement(stored, pattern, cause);
    if (replacement == Replacement::kNothing) continue;
    TREEFALL_TRY(
        connection.Run("UPDATE patterns SET uploads = ?, is_postponed = ? WHERE number = ?",
                       {pattern.uploads, int64_t{pattern.is_postponed}, number}));
    TREEFALL_TRY(writer.AddBuilds(number, pattern));
    if (replacement == Replacement::kState) continue;

    TREEFALL_TRY(connection.Run("DELETE FROM memberships WHERE pattern = ?", {number}));
    TREEFALL_TRY(connection.Run("DELETE FROM outlines WHERE pattern = ?", {number}));
    TREEFALL_ASSIGN(const auto created, writer.WriteContents(number, pattern));
    TREEFALL_ASSIGN(const auto after, reader.Memberships(number));
    Regrouping regrouping{cause};
    TREEFALL_TRY(regrouping.Add(stored.issues, after, pattern, created));
    TREEFALL_TRY(MoveShapes(connection, number, stored.issues, pattern));
    TREEFALL_TRY(FollowReports(connection, project_number, std::move(regrouping), now));
    reprocessed += reports;
  }
  return reprocessed;
}

}  // namespace treefall::sqlite
