#include "storage/clickhouse/db/view.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall::clickhouse {

View::View(Database& db, Snapshot catalog)
    : db_(&db), catalog_(std::move(catalog)), counts_(catalog_->Get<CountsFact>()) {
  for (const auto& [key, import] : catalog_->All<ImportFact>()) {
    if (std::ranges::count(counts_.adopted(), import->batch().id()) > 0) continue;
    counts_.add_adopted(import->batch().id());
    *counts_.add_batches() = import->batch();
    if (!HasRemovedFrom(import->removed_until()))
      counts_.set_removed_until(import->removed_until());
  }
  std::vector<uint64_t> hashes;
  for (const auto& [key, copies] : catalog_->All<DuplicatesFact>()) {
    hashes.insert(hashes.end(), copies->hashes().begin(), copies->hashes().end());
  }
  std::vector<uint64_t> moves;
  for (const auto& [key, move] : catalog_->All<MoveFact>()) moves.push_back(key);
  std::vector<std::string> hidden;
  if (!hashes.empty()) hidden.push_back(In(kCopyHash, hashes));
  if (!moves.empty()) hidden.push_back(In(kMoveOfRow, moves));
  if (!hidden.empty()) is_visible_ = "NOT (" + AnyOf(hidden) + ")";
}

absl::StatusOr<View> Database::FreshView() {
  TREEFALL_ASSIGN(Snapshot catalog, facts.Fresh());
  return View(*this, std::move(catalog));
}

Cluster& View::cluster() const { return db_->cluster; }
Blobs& View::blobs() const { return db_->blobs; }

bool View::HasRemovedFrom(int64_t time) const {
  return counts_.has_removed_until() && counts_.removed_until() >= time;
}

std::string View::FromReports(const std::string& where, const std::string& costly) const {
  return FromRows(AllOf({"is_gone = 0", where}), costly);
}

std::string View::FromCountable(const std::string& where) const {
  return FromRows(AllOf({AnyOf({"is_gone = 0", IsUncounted()}), where}), "");
}

std::string View::FromRows(const std::string& where, const std::string& costly) const {
  const std::string cheap = AllOf({absl::StrCat("hour > ", kIdHour), where, is_visible_});
  return absl::StrCat(" FROM ", cluster().Table("reports"),
                      costly.empty() ? " WHERE " : " PREWHERE ", cheap,
                      costly.empty() || costly == "1" ? "" : " WHERE " + costly);
}

std::string View::FromIds(const std::string& where) const {
  return absl::StrCat(
      " FROM ", cluster().Table("reports"), " WHERE ",
      AllOf({absl::StrCat("hour = ", kIdHour, " AND pattern = 0"), where, is_visible_}));
}

std::string View::FromCounts(const std::string& where) const {
  std::vector<uint64_t> batches = {0};
  std::vector<std::string> conditions = {where};
  for (const CountsFact::Batch& batch : counts_.batches()) {
    batches.push_back(batch.id());
    const auto& replaced = batch.replaced_patterns();
    if (replaced.empty()) continue;
    conditions.push_back(absl::StrCat("NOT (batch = ", batch.id(), " AND ",
                                      In("pattern", std::vector(replaced.begin(), replaced.end())),
                                      ")"));
  }
  conditions.push_back(In("batch", batches));
  return absl::StrCat(" FROM ", cluster().Table("counts"), " WHERE ", AllOf(conditions));
}

std::string View::IsCounted() const { return StoredBefore(counts_.uncounted_from()); }

std::string View::IsUncounted() const { return StoredFrom(counts_.uncounted_from()); }

absl::Status View::Query(const std::string& sql, Cluster::Visitor visit) const {
  if (Clock::now() - created_ > kRetiredBatchLifetime / 2) {
    return absl::UnavailableError("the query has taken over five minutes; narrow it");
  }
  return cluster().Query(sql, visit);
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

std::string ScopeOf(const Project& project, std::span<const Pattern> patterns) {
  return AllOf({absl::StrCat("project = ", project.key()), In("pattern", KeysOf(patterns))});
}

}  // namespace treefall::clickhouse
