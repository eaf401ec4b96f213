#include "storage/clickhouse/retention/row_deleter.h"

#include <algorithm>
#include <map>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall::clickhouse {

// Before 20.3, ClickHouse neither mutates nor merges the last part that a partition got by a
// quorum. So this gives each partition a newer part, with a filler row that is in no project.
absl::Status RowDeleter::UnpinLastParts(Cluster::Node& node, const std::string& table) {
  if (!PinsLastParts(node)) return absl::OkStatus();
  std::string filler = "(project) SELECT toUInt64(0)";
  if (table == "facts") filler = absl::StrCat("(kind) SELECT toUInt64(", UINT32_MAX, ")");
  if (table == "reports") {
    filler = absl::StrCat(
        "(hour, arrival, received) SELECT DISTINCT toInt64(", kIdHour - 1,
        "), toUInt64(1), toInt64(splitByChar('-', partition_id)[1]) * ", 24 * kHourNanos,
        " FROM system.parts WHERE active AND table = 'reports_local' AND database = ",
        Quoted(cluster_.options().database));
  }
  return cluster_.InsertOnNode(
      node, absl::StrCat("INSERT INTO ", cluster_.Table(table + "_local"), " ", filler));
}

absl::Status RowDeleter::Mutate(const std::string& table, const std::string& commands,
                                const std::string& unfinished) {
  // A replica learns of a mutation shortly after it was issued.
  constexpr std::chrono::seconds kPropagationDelay(3);
  const std::string local = cluster_.Table(table + "_local");
  const std::string pending =
      absl::StrCat("SELECT count() FROM system.mutations WHERE is_done = 0 AND table = '", table,
                   "_local' AND database = ", Quoted(cluster_.options().database));
  const Clock::time_point deadline = Clock::now() + std::chrono::hours(2);
  std::map<int, Clock::time_point> issued;  // By shard.
  for (Clock::duration pause = std::chrono::milliseconds(5);;) {
    const Clock::time_point start = Clock::now();
    bool is_done = true;
    TREEFALL_TRY(cluster_.ForEachNode([&](Cluster::Node& node) -> absl::Status {
      uint64_t rows = 0, running = 0;
      TREEFALL_TRY(cluster_.QueryNode(
          node, absl::StrCat("SELECT count() FROM ", local, " WHERE ", unfinished),
          [&](Row& row) { rows = row.Number(); }));
      if (rows == 0) return absl::OkStatus();
      is_done = false;
      if (issued.contains(node.shard)) {
        if (start - issued[node.shard] < kPropagationDelay) return absl::OkStatus();
        // Issue the mutation again if it has finished and more matching rows have arrived.
        TREEFALL_TRY(cluster_.QueryNode(node, pending, [&](Row& row) { running = row.Number(); }));
        if (running > 0) return absl::OkStatus();
      }
      issued[node.shard] = Clock::now();
      TREEFALL_TRY(cluster_.RunOnNode(node, absl::StrCat("ALTER TABLE ", local, " ", commands)));
      return UnpinLastParts(node, table);
    }));
    if (is_done) return absl::OkStatus();
    if (start > deadline) {
      return absl::UnavailableError("ClickHouse has not finished a change of " + local +
                                    " in two hours; see its system.mutations");
    }
    pause = std::min<Clock::duration>(pause + pause / 2, std::chrono::seconds(2));
    TREEFALL_TRY(Pause(std::max(pause, Clock::now() - start)));
    TREEFALL_TRY(while_waiting_());
  }
}

absl::Status RowDeleter::Delete(const std::string& table, const std::string& where) {
  return Mutate(table, "DELETE WHERE " + where, where);
}

absl::Status RowDeleter::DeleteAmong(const std::string& table, const std::string& key,
                                     std::span<const uint64_t> values, const std::string& where) {
  while (!values.empty()) {
    const auto some = values.first(std::min(values.size(), kMaxMutationValues));
    values = values.subspan(some.size());
    TREEFALL_TRY(Delete(table, AllOf({where, Among(key, some)})));
  }
  return absl::OkStatus();
}

absl::Status RowDeleter::DeleteReports(const std::string& where, int64_t ids_received_after) {
  const std::string stays =
      absl::StrCat("hour = ", kIdHour, " AND received > ", ids_received_after);
  TREEFALL_TRY(Mutate("reports", "UPDATE is_gone = 1 WHERE " + AllOf({stays, where}),
                      AllOf({stays, where, "is_gone = 0"})));
  return Delete("reports", AllOf({"NOT (" + stays + ")", where}));
}

absl::Status RowDeleter::Merge(const std::string& table) {
  absl::flat_hash_set<int> merged;
  return cluster_.ForEachNode([&](Cluster::Node& node) {
    if (merged.contains(node.shard)) return absl::OkStatus();
    absl::Status status = UnpinLastParts(node, table);
    status.Update(
        cluster_.RunOnNode(node, absl::StrCat("OPTIMIZE TABLE ", cluster_.Table(table + "_local"),
                                              PinsLastParts(node) ? "" : " FINAL")));
    if (status.ok()) merged.insert(node.shard);
    // ClickHouse merges the parts by itself eventually.
    return absl::IsUnavailable(status) ? absl::OkStatus() : status;
  });
}

absl::StatusOr<uint64_t> UsedBytes(const View& view) {
  Cluster& cluster = view.cluster();
  const std::string sql =
      "SELECT toUInt64(table = 'counts_local') AS of_counts, sum(bytes_on_disk), sum(rows) FROM "
      "system.parts"
      " WHERE active AND database = " +
      Quoted(cluster.options().database) + " GROUP BY of_counts";
  absl::flat_hash_set<int> measured;
  double bytes[2] = {}, rows[2] = {};
  TREEFALL_TRY(cluster.ForEachNode([&](Cluster::Node& node) -> absl::Status {
    if (measured.contains(node.shard)) return absl::OkStatus();
    TREEFALL_TRY(cluster.QueryNode(node, sql, [&](Row& row) {
      const size_t of_counts = row.Number() != 0 ? 1 : 0;
      bytes[of_counts] += static_cast<double>(row.Number());
      rows[of_counts] += static_cast<double>(row.Number());
    }));
    measured.insert(node.shard);
    return absl::OkStatus();
  }));
  double live = 0;
  for (const CountsFact::Batch& batch : view.counts().batches())
    live += static_cast<double>(batch.rows());
  return static_cast<uint64_t>(bytes[0] + bytes[1] * std::min(live / std::max(rows[1], 1.0), 1.0));
}

}  // namespace treefall::clickhouse
