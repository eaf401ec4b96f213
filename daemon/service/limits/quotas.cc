#include "daemon/service/limits/quotas.h"

#include <algorithm>
#include <cmath>

#include "absl/strings/str_cat.h"
#include "daemon/service/limits/busy.h"

namespace treefall {

absl::StatusOr<uint64_t> Quotas::Take(const std::string& project, uint64_t wanted, bool is_whole,
                                      double now) {
  constexpr int kShortestSaving = 10;
  const auto found = rates_.find(rates_.contains(project) ? project : "");
  if (wanted == 0 || found == rates_.end() || found->second.reports == 0) return wanted;
  const Rate& rate = found->second;
  const double each_second = rate.reports / rate.seconds;
  const double most = rate.seconds < kShortestSaving ? each_second * kShortestSaving : rate.reports;

  const std::lock_guard lock(mutex_);
  Bucket& bucket = buckets_.try_emplace(project, Bucket{most, now}).first->second;
  bucket = {std::min(most, bucket.reports + std::max(now - bucket.at, 0.0) * each_second),
            std::max(now, bucket.at)};
  if (bucket.reports < 1) {
    return Busy(absl::StrCat("project ", project, " is over its quota of ",
                             static_cast<int64_t>(rate.reports), " reports in ", rate.seconds,
                             " s; send them again later"),
                static_cast<int>(std::min(std::ceil((1 - bucket.reports) / each_second), 1e6)));
  }
  const uint64_t taken =
      is_whole ? wanted : std::min(wanted, static_cast<uint64_t>(bucket.reports));
  bucket.reports -= static_cast<double>(taken);
  return taken;
}

void Quotas::Refund(const std::string& project, uint64_t reports) {
  if (reports == 0) return;
  const std::lock_guard lock(mutex_);
  if (const auto found = buckets_.find(project); found != buckets_.end()) {
    found->second.reports += static_cast<double>(reports);
  }
}

}  // namespace treefall
