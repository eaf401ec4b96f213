// The database as one call of the store sees it, and SQL conditions on its tables.
#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/project.h"
#include "storage/model/time_ranges.h"

namespace treefall::clickhouse {

// The `hour` of the rows of `reports` that are sorted by id. No real time falls in this hour.
inline constexpr int64_t kIdHour = INT32_MIN;
// The two halves of the column `size`: a report's size, and a number that identifies the move that
// copied the row from another pattern, or else 0.
inline constexpr char kSizeOfRow[] = "bitAnd(size, 4294967295)";
inline constexpr char kMoveOfRow[] = "intDiv(size, 4294967296)";
// ReportRecord::repeats, the sum of ReportRecord::count() over rows, and a report's own time.
inline constexpr char kRepeatsOfRow[] = "owner";
inline constexpr char kCountOfRows[] = "sum(owner + 1)";
inline constexpr char kFirstTimeOfRow[] = "if(owner = 0, time, toInt64(codes[-1]))";
// Distinguishes the copies of a report that was inserted twice, or moved. Both rows of a copy share
// it.
inline constexpr char kCopyHash[] = "cityHash64(id, arrival + intDiv(size, 4294967296))";
// How long a batch of counts is kept after it was replaced.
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
  // Also has the reports that were not kept, until `counts` includes them.
  std::string FromCountable(const std::string& where) const;
  std::string FromIds(const std::string& where) const;
  std::string FromCounts(const std::string& where) const;
  // Conditions on `reports` that say whether a report is included in `counts` yet.
  std::string IsCounted() const;
  std::string IsUncounted() const;

  absl::Status Query(const std::string& sql, Cluster::Visitor visit) const;

 private:
  std::string FromRows(const std::string& where, const std::string& costly) const;

  Database* db_;
  Snapshot catalog_;
  CountsFact counts_;
  std::string is_visible_;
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
// A condition on the time of a report. It also restricts `hour`, so that the index is used.
std::string During(const TimeRange& times);
// A condition on `reports` or `counts` that selects these patterns of one project.
std::string ScopeOf(const Project& project, std::span<const Pattern> patterns);

}  // namespace treefall::clickhouse
