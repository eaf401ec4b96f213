// Deletes reports, patterns, issues and projects.
#include "storage/sqlite/retention/steps.h"

#include <map>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/model/responses.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/write/aggregator.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {
namespace {

// A pattern with this upload version is never reprocessed.
constexpr int64_t kNeverReprocessed = int64_t{1} << 62;

absl::Status RunEach(Connection& connection, std::initializer_list<Sql> statements, Values values) {
  for (const Sql sql : statements) TREEFALL_TRY(connection.Run(sql, values));
  return absl::OkStatus();
}

absl::Status MergePatternCounts(Connection& connection, int64_t from, int64_t to) {
  constexpr Sql kTotals =
      "UPDATE patterns AS t SET reports = t.reports + f.reports, removed = t.removed + f.removed,"
      " first_seen = min(t.first_seen, f.first_seen), last_seen = max(t.last_seen, f.last_seen)"
      " FROM patterns f WHERE f.number = ?1 AND t.number = ?2";
  constexpr Sql kHours =
      "INSERT INTO hours SELECT ?2, hour, reports FROM hours WHERE pattern = ?1"
      " ON CONFLICT DO UPDATE SET reports = reports + excluded.reports";
  constexpr Sql kMinutes =
      "INSERT INTO minutes SELECT ?2, time, reports FROM minutes WHERE pattern = ?1"
      " ON CONFLICT DO UPDATE SET reports = reports + excluded.reports";
  constexpr Sql kHosts =
      "INSERT INTO hosts SELECT ?2, host, reports, first_seen, last_seen FROM hosts"
      " WHERE pattern = ?1 ON CONFLICT DO UPDATE SET reports = reports + excluded.reports,"
      " first_seen = min(first_seen, excluded.first_seen),"
      " last_seen = max(last_seen, excluded.last_seen)";
  constexpr Sql kShapes =
      "INSERT INTO shapes SELECT ?2, t.leaf, shape, reports, last_seen, newest, message"
      " FROM shapes s JOIN memberships f ON f.pattern = ?1 AND f.leaf = s.leaf"
      " JOIN memberships t ON t.pattern = ?2 AND t.issue = f.issue WHERE s.pattern = ?1"
      " ON CONFLICT DO UPDATE SET reports = reports + excluded.reports,"
      " last_seen = max(last_seen, excluded.last_seen),"
      " newest = iif(excluded.last_seen > last_seen, excluded.newest, newest),"
      " message = iif(excluded.last_seen > last_seen, excluded.message, message)";
  TREEFALL_TRY(RunEach(connection, {kTotals, kHours, kMinutes, kHosts, kShapes}, {from, to}));
  // Only the most frequent shapes keep their own rows. Otherwise the table would grow without
  // limit.
#define TREEFALL_RARE_SHAPES                                                      \
  " FROM shapes WHERE pattern = ?1 AND (leaf, shape) IN (SELECT leaf, shape FROM" \
  " (SELECT leaf, shape, row_number()"                                            \
  " OVER (PARTITION BY leaf ORDER BY reports DESC, shape) AS place"               \
  "  FROM shapes WHERE pattern = ?1 AND shape != ?3) WHERE place > ?2)"
  return RunEach(connection,
                 {"INSERT INTO shapes SELECT ?1, leaf, ?3, sum(reports), max(last_seen), newest, "
                  "message" TREEFALL_RARE_SHAPES
                  " GROUP BY leaf ON CONFLICT DO UPDATE SET reports = reports + excluded.reports",
                  "DELETE" TREEFALL_RARE_SHAPES},
                 {to, kMaxShapes, kOtherShapes});
}

absl::Status DeleteLinks(Connection& connection, int64_t pattern) {
  return RunEach(connection,
                 {"DELETE FROM builds WHERE pattern = ?", "DELETE FROM trails WHERE pattern = ?"},
                 {pattern});
}

struct RemovedTotals {
  RemovedCounts counts;
  int64_t bytes = 0, repeats = 0;
};

// Deletes reports and writes tombstones for the recent ones. Returns the totals by pattern.
absl::StatusOr<std::map<int64_t, RemovedTotals>> DeleteReports(Connection& connection,
                                                               std::span<const int64_t> arrivals,
                                                               const SweepLimits& limits) {
  TREEFALL_ASSIGN(const int64_t last_batch,
                  connection.IntegerOrZero("SELECT max(number) FROM graves"));
  const int64_t batch = last_batch + 1;
  int64_t tombstones = 0, last_received = 0;
  std::map<int64_t, RemovedTotals> all;
  const auto record = [&](const Row& row) {
    RemovedTotals& totals = all[row.Integer(0)];
    totals.counts.Add(row.Integer(2), 1 + row.Integer(6), limits.minutes_after);
    totals.repeats += row.Integer(6);
    totals.bytes += kReportOverheadBytes + row.Integer(1);
    if (row.Integer(3) <= limits.ids_received_after) return absl::OkStatus();
    ++tombstones;
    last_received = std::max(last_received, row.Integer(3));
    return connection.Run("INSERT OR REPLACE INTO tombstones (project, id, grave) VALUES (?, ?, ?)",
                          {row.Integer(4), row.Bytes(5), batch});
  };
  for (const int64_t arrival : arrivals) {
    TREEFALL_TRY(connection.ForEach(
        "SELECT pattern, length(message) + length(body), time, received, project, id, repeats"
        " FROM reports WHERE arrival = ?",
        {arrival}, record));
    TREEFALL_TRY(connection.Run("DELETE FROM reports WHERE arrival = ?", {arrival}));
  }
  if (tombstones > 0) {
    TREEFALL_TRY(connection.Run("INSERT INTO graves (number, time, ids) VALUES (?, ?, ?)",
                                {batch, last_received, tombstones}));
  }
  return all;
}

#define TREEFALL_DELETE_SOME(table, key)                                                  \
  "DELETE FROM " table " WHERE project = ?1 AND (" key ") IN (SELECT " key " FROM " table \
  " WHERE project = ?1 LIMIT ?2)"

// The arguments of Database::Repeat.
struct ProjectDeletion {
  Sql sql;
  int64_t rows_per_step;
};

constexpr ProjectDeletion kProjectDeletions[] = {
    {"DELETE FROM reports WHERE arrival IN (SELECT arrival FROM reports WHERE project = ? LIMIT ?)",
     2000},
    {"DELETE FROM sources WHERE rowid IN (SELECT rowid FROM sources WHERE project = ? LIMIT ?)",
     16},
    {"DELETE FROM codes WHERE rowid IN (SELECT rowid FROM codes WHERE project = ? LIMIT ?)", 2000},
    {TREEFALL_DELETE_SOME("frames", "id"), 2000},
    {TREEFALL_DELETE_SOME("nodes", "id"), 2000},
    {TREEFALL_DELETE_SOME("tombstones", "id"), 20'000},
    {TREEFALL_DELETE_SOME("origins", "id"), 2000},
    {TREEFALL_DELETE_SOME("uploads", "release, path"), 2000},
    {TREEFALL_DELETE_SOME("releases", "name"), 2000},
    {TREEFALL_DELETE_SOME("debug_files", "build"), 2000},
    {TREEFALL_DELETE_SOME("losses", "counter"), 2000},
    {TREEFALL_DELETE_SOME("records", "kind, key"), 2000},
};

// Calls `remove` for each number that `select` returns, and repeats until it returns none.
absl::Status RemoveAll(Database& database, Sql select, int64_t project, int64_t per_step,
                       absl::Status (*remove)(Connection&, int64_t)) {
  return database.StepWhile([&](Connection& writer) -> absl::StatusOr<bool> {
    TREEFALL_ASSIGN(const std::vector<int64_t> numbers,
                    writer.Integers(select, {project, database.StepSize(per_step)}));
    for (const int64_t number : numbers) TREEFALL_TRY(remove(writer, number));
    return !numbers.empty();
  });
}

}  // namespace

absl::Status MergeIntoPlaceholder(Connection& connection, int64_t pattern) {
  int64_t project = 0;
  std::string key = "removed";
  TREEFALL_TRY(
      connection.ForEach("SELECT project, level, release, environment, issue, service FROM patterns"
                         " JOIN memberships ON pattern = number WHERE number = ? ORDER BY issue",
                         {pattern}, [&](const Row& row) {
                           project = row.Integer(0);
                           absl::StrAppend(&key, " ", row.Integer(1), " ", row.Bytes(2).size(), " ",
                                           row.String(2), row.String(3), " ", row.Integer(4));
                           if (!row.Bytes(5).empty()) absl::StrAppend(&key, " of ", row.String(5));
                         }));
  const int64_t id = Signed(IdOfContent(key));
  TREEFALL_ASSIGN(const std::optional<int64_t> placeholder,
                  connection.Integer("SELECT number FROM patterns WHERE project = ? AND id = ?",
                                     {project, id}));
  if (placeholder) {
    TREEFALL_TRY(MergePatternCounts(connection, pattern, *placeholder));
    return DeletePattern(connection, pattern);
  }
  TREEFALL_TRY(connection.Run("UPDATE patterns SET id = ?, uploads = ? WHERE number = ?",
                              {id, kNeverReprocessed, pattern}));
  TREEFALL_TRY(
      connection.Run("UPDATE outlines SET stacks = ? WHERE pattern = ?", {Pack(""), pattern}));
  return DeleteLinks(connection, pattern);
}

absl::Status RemoveReports(Connection& connection, std::span<const int64_t> arrivals,
                           const SweepLimits& limits) {
  TREEFALL_ASSIGN(const auto all, DeleteReports(connection, arrivals, limits));
  for (const auto& [pattern, totals] : all) {
    TREEFALL_TRY(totals.counts.WriteMinutes(connection, pattern));
    TREEFALL_ASSIGN(
        const std::optional<int64_t> left,
        connection.Integer("UPDATE patterns SET removed = removed + ?, bytes = bytes - ?,"
                           " repeats = repeats - ? WHERE number = ? RETURNING reports - removed",
                           {totals.counts.reports(), totals.bytes, totals.repeats, pattern}));
    if (left == 0) TREEFALL_TRY(MergeIntoPlaceholder(connection, pattern));
  }
  return absl::OkStatus();
}

absl::Status DeletePattern(Connection& connection, int64_t pattern) {
  TREEFALL_TRY(DeleteLinks(connection, pattern));
  return RunEach(
      connection,
      {"DELETE FROM hours WHERE pattern = ?", "DELETE FROM minutes WHERE pattern = ?",
       "DELETE FROM hosts WHERE pattern = ?", "DELETE FROM shapes WHERE pattern = ?",
       "DELETE FROM memberships WHERE pattern = ?", "DELETE FROM outlines WHERE pattern = ?",
       "DELETE FROM patterns WHERE number = ?"},
      {pattern});
}

absl::Status DeleteMergeRoot(Connection& connection, int64_t root) {
  // Keep the last event, so that its number is not reused.
  constexpr Sql kEvents =
      "DELETE FROM news WHERE issue IN (SELECT number FROM issues WHERE head = ?)"
      " AND number < (SELECT max(number) FROM news)";
  return RunEach(
      connection,
      {"DELETE FROM changes WHERE issue IN (SELECT number FROM issues WHERE head = ?)",
       "DELETE FROM kin WHERE issue IN (SELECT number FROM issues WHERE head = ?)", kEvents,
       "UPDATE news SET issue = 0 WHERE issue IN (SELECT number FROM issues WHERE head = ?)",
       "DELETE FROM issues WHERE head = ?"},
      {root});
}

absl::Status RemoveIssueAndReports(Connection& connection, int64_t root,
                                   const SweepLimits& limits) {
  constexpr Sql kPatterns =
      "SELECT DISTINCT pattern FROM issues JOIN memberships ON issue = number WHERE head = ?";
  TREEFALL_ASSIGN(const std::vector<int64_t> patterns, connection.Integers(kPatterns, {root}));
  for (const int64_t pattern : patterns) {
    TREEFALL_ASSIGN(
        const std::vector<int64_t> roots,
        connection.Integers("SELECT DISTINCT head FROM memberships JOIN issues ON number = issue"
                            " WHERE pattern = ? AND head != ?",
                            {pattern, root}));
    TREEFALL_ASSIGN(
        const std::vector<int64_t> arrivals,
        connection.Integers("SELECT arrival FROM reports WHERE pattern = ?", {pattern}));
    TREEFALL_TRY(DeleteReports(connection, arrivals, limits).status());
    TREEFALL_TRY(DeletePattern(connection, pattern));
    for (const int64_t other : roots) {
      TREEFALL_ASSIGN(const std::vector<int64_t> left, connection.Integers(kPatterns, {other}));
      TREEFALL_TRY(left.empty() ? DeleteMergeRoot(connection, other) : Recount(connection, other));
    }
  }
  return DeleteMergeRoot(connection, root);
}

absl::StatusOr<bool> HideProject(Connection& connection, const std::string& name) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, name));
  if (number == 0) return false;
  TREEFALL_TRY(connection.Run("DELETE FROM projects WHERE number = ?", {number}));
  TREEFALL_TRY(connection.Run("INSERT INTO deleted_projects VALUES (?, 0)", {number}));
  TREEFALL_TRY(GetOrCreateProject(connection, "default").status());
  return true;
}

absl::Status PurgeProjects(Database& database) {
  TREEFALL_ASSIGN(const std::vector<int64_t> projects, database.Read([](Connection& reader) {
    return reader.Integers("SELECT number FROM deleted_projects WHERE NOT is_purged", {});
  }));
  for (const int64_t project : projects) {
    for (const auto& [sql, rows] : kProjectDeletions)
      TREEFALL_TRY(database.Repeat(sql, project, rows));
    TREEFALL_TRY(RemoveAll(database, "SELECT number FROM patterns WHERE project = ? LIMIT ?",
                           project, 100, DeletePattern));
    TREEFALL_TRY(RemoveAll(database, "SELECT head FROM issues WHERE project = ? LIMIT ?", project,
                           200, DeleteMergeRoot));
    TREEFALL_TRY(CollectWords(database));
    TREEFALL_TRY(database.Step([&](Connection& writer) {
      return writer.Run("UPDATE deleted_projects SET is_purged = 1 WHERE number = ?", {project});
    }));
    TREEFALL_TRY(database.Shrink());
  }
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
