#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/project.h"
#include "storage/model/activity.h"

namespace treefall::clickhouse {

// The `hour` of the rows that are sorted by id. No time has it.
inline constexpr int64_t kIdHour = INT32_MIN;
// What tells one copy of a report from another, in both its rows.
inline constexpr char kCopyHash[] = "cityHash64(id, arrival)";
// For how long a batch of counts stays after it was replaced.
inline constexpr std::chrono::minutes kRetiredBatchLifetime(10);

struct Database;

// The tables as one snapshot of the catalog describes them. It lasts for one call of the store.
class View {
 public:
  View(Database& db, Snapshot catalog);

  Cluster& cluster() const;
  Blobs& blobs() const;
  const Catalog& catalog() const { return *catalog_; }
  // Includes the batches that were imported from SQLite.
  const CountsFact& counts() const { return counts_; }
  // Whether a report of this time or a later one may have been removed.
  bool HasRemovedFrom(int64_t time) const;

  // Each returns " FROM … WHERE …". `costly` is tested only on the rows that pass `where`.
  std::string FromReports(const std::string& where, const std::string& costly = "") const;
  std::string FromIds(const std::string& where) const;
  std::string FromCounts(const std::string& where) const;
  // Conditions on `reports` that say whether a report is included in `counts` yet.
  std::string IsCounted() const;
  std::string IsUncounted() const;

  absl::Status Query(const std::string& sql, Cluster::Visitor visit) const;

 private:
  Database* db_;
  Snapshot catalog_;
  CountsFact counts_;
  std::string is_not_duplicate_;
  Clock::time_point created_ = Clock::now();
};

// The connection and the caches that all parts of the store share. It must outlive those parts.
struct Database {
  explicit Database(ClickHouseOptions options) : cluster(std::move(options)) {}

  // Returns a view that includes all that any daemon wrote before the call.
  absl::StatusOr<View> FreshView();

  Cluster cluster;
  FactTable facts{cluster};
  Blobs blobs{cluster};
};

// Conditions on the second in which a shard stored a row.
std::string StoredFrom(int64_t second);
std::string StoredBefore(int64_t second);
// For rows of reports, in the terms of their index too.
std::string During(const TimeRange& times);
// These patterns of one project, in `reports` or in `counts`.
std::string ScopeOf(const Project& project, std::span<const Pattern> patterns);

}  // namespace treefall::clickhouse
