// Limits the size of the counts that outlive their reports, by summing many hosts into one row.
#include "storage/sqlite/retention/steps.h"

#include <utility>

#include "storage/model/time_ranges.h"

namespace treefall::sqlite {
namespace {

constexpr size_t kPatternsPerStep = 20;

absl::Status CompactHostsOfPattern(Connection& connection, int64_t pattern, int64_t kept) {
  std::vector<std::string> hosts;
  int64_t reports = 0;
  TimeRange seen = TimeRange::None();
  TREEFALL_TRY(connection.ForEach(
      "SELECT host, reports, first_seen, last_seen FROM hosts WHERE pattern = ?1 AND host != x''"
      " AND NOT EXISTS (SELECT 1 FROM reports r WHERE r.pattern = ?1"
      "  AND time BETWEEN first_seen AND last_seen)"
      " ORDER BY last_seen DESC LIMIT -1 OFFSET ?2",
      {pattern, kept}, [&](const Row& row) {
        hosts.push_back(row.String(0));
        reports += row.Integer(1);
        seen.Add({row.Integer(2), row.Integer(3)});
      }));
  if (hosts.empty()) return absl::OkStatus();
  for (const std::string& host : hosts) {
    TREEFALL_TRY(
        connection.Run("DELETE FROM hosts WHERE pattern = ? AND host = ?", {pattern, host}));
  }
  return connection.Run(
      "INSERT INTO hosts VALUES (?1, x'', ?2, ?3, ?4) ON CONFLICT DO UPDATE SET"
      " reports = reports + ?2, first_seen = min(first_seen, ?3), last_seen = max(last_seen, ?4)",
      {pattern, reports, seen.first, seen.last});
}

}  // namespace

absl::Status CompactHostCounts(Database& database, int64_t project, int64_t kept) {
  TREEFALL_ASSIGN(const std::vector<int64_t> patterns, database.Read([&](Connection& reader) {
    return reader.Integers(
        "SELECT number FROM patterns WHERE removed > ?1 AND ?2 IN (-1, project)"
        " AND (SELECT count(*) FROM hosts WHERE pattern = number) > ?1",
        {kept, project});
  }));
  return database.StepThrough(patterns, kPatternsPerStep, [&](Connection& writer, int64_t pattern) {
    return CompactHostsOfPattern(writer, pattern, kept);
  });
}

absl::Status CompactDropCounts(Database& database, uint64_t max_bytes) {
  std::map<uint64_t, uint64_t> bytes;
  TREEFALL_TRY(database.WithReader([&](Connection& reader) {
    return reader.ForEach("SELECT project, sum(? + length(host)) FROM losses GROUP BY 1",
                          {kLossOverheadBytes},
                          [&](const Row& row) { bytes[row.Integer(0)] = row.Integer(1); });
  }));
  for (const uint64_t project : ChooseLossesToSum(bytes, max_bytes)) {
    TREEFALL_TRY(database.Step([&](Connection& writer) {
      TREEFALL_TRY(
          writer.Run("INSERT OR REPLACE INTO losses SELECT project, 0, CAST(total(total) AS "
                     "INTEGER), x'' FROM losses WHERE project = ? GROUP BY 1",
                     {Signed(project)}));
      return writer.Run("DELETE FROM losses WHERE project = ? AND counter != 0", {Signed(project)});
    }));
  }
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
