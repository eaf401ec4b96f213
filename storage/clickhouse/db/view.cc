#include "storage/clickhouse/db/view.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall::clickhouse {

View::View(Cluster& cluster, Snapshot catalog)
    : cluster_(&cluster), catalog_(std::move(catalog)), counts_(catalog_->Get<CountsFact>()) {
  for (const auto& [key, import] : catalog_->All<ImportFact>()) {
    if (std::ranges::count(counts_.adopted(), import->batch().id()) > 0) continue;
    counts_.add_adopted(import->batch().id());
    *counts_.add_batches() = import->batch();
    if (!HasRemovedFrom(import->removed_until()))
      counts_.set_removed_until(import->removed_until());
  }
  std::vector<uint64_t> marks;
  for (const auto& [key, copies] : catalog_->All<CopiesFact>()) {
    marks.insert(marks.end(), copies->marks().begin(), copies->marks().end());
  }
  if (!marks.empty()) is_no_copy_ = "NOT (" + In(kCopyMark, marks) + ")";
}

absl::StatusOr<View> View::Of(Cluster& cluster, Ledger& ledger) {
  TREEFALL_ASSIGN(Snapshot catalog, ledger.Fresh());
  return View(cluster, std::move(catalog));
}

bool View::HasRemovedFrom(int64_t time) const {
  return counts_.has_removed_until() && counts_.removed_until() >= time;
}

std::string View::FromReports(const std::string& where, const std::string& costly) const {
  const std::string cheap = AllOf({absl::StrCat("hour > ", kIdHour), where, is_no_copy_});
  return absl::StrCat(" FROM ", cluster_->Table("reports"),
                      costly.empty() ? " WHERE " : " PREWHERE ", cheap,
                      costly.empty() || costly == "1" ? "" : " WHERE " + costly);
}

std::string View::FromIds(const std::string& where) const {
  return absl::StrCat(
      " FROM ", cluster_->Table("reports"), " WHERE ",
      AllOf({absl::StrCat("hour = ", kIdHour, " AND pattern = 0"), where, is_no_copy_}));
}

std::string View::FromCounts(const std::string& where) const {
  std::vector<uint64_t> batches = {0};
  for (const CountsFact::Batch& batch : counts_.batches()) batches.push_back(batch.id());
  return absl::StrCat(" FROM ", cluster_->Table("counts"), " WHERE ",
                      AllOf({In("batch", batches), where}));
}

std::string View::Sealed() const { return StoredBefore(counts_.sealed_second()); }

std::string View::Unsealed() const { return StoredFrom(counts_.sealed_second()); }

absl::Status View::Query(const std::string& sql, Cluster::Visitor visit) const {
  if (std::chrono::steady_clock::now() - made_ > kRetirement / 2) {
    return absl::UnavailableError("the query has taken over five minutes; narrow it");
  }
  return cluster_->Query(sql, visit);
}

std::string StoredFrom(int64_t second) {
  return absl::StrCat("stored >= toDateTime(", second, ")");
}

std::string StoredBefore(int64_t second) {
  return absl::StrCat("stored < toDateTime(", second, ")");
}

std::string During(const TimeRange& times) {
  if (times.empty() || times.Covers({})) return Within("time", times);
  return AllOf({Within("hour", {HourOf(times.first), HourOf(times.last)}), Within("time", times)});
}

std::string ScopeOf(const Book& book, std::span<const Pattern> patterns) {
  return AllOf({absl::StrCat("project = ", book.key()), In("pattern", KeysOf(patterns))});
}

}  // namespace treefall::clickhouse
