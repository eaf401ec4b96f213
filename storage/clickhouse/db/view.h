#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "storage/clickhouse/db/catalog.h"
#include "storage/clickhouse/db/project.h"
#include "storage/model/activity.h"

namespace treefall::clickhouse {

// The `hour` of the rows that are sorted by id. No time has it.
inline constexpr int64_t kIdHour = INT32_MIN;
// What tells one copy of a report from another, in both its rows.
inline constexpr char kCopyMark[] = "cityHash64(id, arrival)";
// For how long a batch of counts stays after it was replaced.
inline constexpr std::chrono::minutes kRetirement(10);

// The tables as one catalog has them, for one call of the store.
class View {
 public:
  View(Cluster& cluster, Snapshot catalog);
  static absl::StatusOr<View> Of(Cluster& cluster, Ledger& ledger);

  Cluster& cluster() const { return *cluster_; }
  const Catalog& catalog() const { return *catalog_; }
  // With every migration's batch.
  const CountsFact& counts() const { return counts_; }
  bool HasRemovedFrom(int64_t time) const;

  // " FROM … WHERE …". `costly` is tested only on the rows that pass `where`.
  std::string FromReports(const std::string& where, const std::string& costly = "") const;
  std::string FromIds(const std::string& where) const;
  std::string FromCounts(const std::string& where) const;
  // Whether `counts` has a report.
  std::string Sealed() const;
  std::string Unsealed() const;

  absl::Status Query(const std::string& sql, Cluster::Visitor visit) const;

 private:
  Cluster* cluster_;
  Snapshot catalog_;
  CountsFact counts_;
  std::string is_no_copy_;
  std::chrono::steady_clock::time_point made_ = std::chrono::steady_clock::now();
};

std::string StoredFrom(int64_t second);
std::string StoredBefore(int64_t second);
// For rows of reports, in the terms of their index too.
std::string During(const TimeRange& times);
// These patterns of one project, in `reports` or in `counts`.
std::string ScopeOf(const Book& book, std::span<const Pattern> patterns);

}  // namespace treefall::clickhouse
