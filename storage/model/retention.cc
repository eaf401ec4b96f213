#include "storage/model/retention.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>

#include "absl/container/flat_hash_map.h"
#include "common/status_macros.h"
#include "storage/model/time_ranges.h"

namespace treefall {
namespace {

// Slack is the ratio of real size to estimated size. It can be large, because a report may have a
// host and a source that no other report shares, and database pages may be half empty.
constexpr int kMaxSlack = 64;
constexpr int kUsualSlack = 2;

// Returns how many reports can be removed without emptying the pattern or losing a kept report.
int64_t Repeats(const PatternInventory::Pattern& pattern) {
  return pattern.stored - std::max<int64_t>(pattern.kept, 1);
}

double LastReportBytes(const PatternInventory::Pattern& pattern) {
  return pattern.kept == 0 ? pattern.bytes_per_report + pattern.overhead_bytes : 0;
}

double RemovableBytes(const PatternInventory::Pattern& pattern) {
  return Repeats(pattern) * pattern.bytes_per_report + LastReportBytes(pattern);
}

// The patterns that count toward one issue. `bytes` is their removable size, and `issue_bytes` also
// includes the issue's patterns that count toward a smaller issue.
struct IssuePatterns {
  double issue_bytes = 0;
  double bytes = 0;
  std::vector<const PatternInventory::Pattern*> patterns;

  double BytesAbove(double target_bytes) const {
    return issue_bytes > target_bytes ? bytes * (1 - target_bytes / issue_bytes) : 0;
  }
};

std::map<int64_t, IssuePatterns> GroupByIssue(const PatternInventory& inventory) {
  absl::flat_hash_map<int64_t, double> bytes;
  for (const PatternInventory::Pattern& pattern : inventory.patterns) {
    for (const int64_t root : pattern.merge_roots) bytes[root] += RemovableBytes(pattern);
  }
  std::map<int64_t, IssuePatterns> issues;
  for (const PatternInventory::Pattern& pattern : inventory.patterns) {
    if (RemovableBytes(pattern) == 0) continue;
    const int64_t root =
        std::ranges::min(pattern.merge_roots, {}, [&](int64_t each) { return bytes[each]; });
    IssuePatterns& issue = issues[root];
    issue.issue_bytes = bytes[root];
    issue.bytes += RemovableBytes(pattern);
    issue.patterns.push_back(&pattern);
  }
  return issues;
}

// Finds, by bisection, the size to which issues must be reduced to free `bytes`.
double TargetIssueBytes(const std::map<int64_t, IssuePatterns>& issues, double bytes) {
  double high = 0;
  for (const auto& [root, issue] : issues) high = std::max(high, issue.issue_bytes);
  double low = high / 4;
  while (high - low > 1) {
    const double middle = (low + high) / 2;
    double freed = 0;
    for (const auto& [root, issue] : issues) freed += issue.BytesAbove(middle);
    (freed >= bytes ? low : high) = middle;
  }
  return low;
}

void AddCuts(const IssuePatterns& issue, double target_bytes, Downsampling& downsampling) {
  const double wanted = issue.BytesAbove(target_bytes);
  double repeats = 0;
  for (const PatternInventory::Pattern* pattern : issue.patterns)
    repeats += Repeats(*pattern) * pattern->bytes_per_report;
  const double share = wanted < repeats ? wanted / repeats : 1;
  double bytes_to_free = 0, beyond_repeats = wanted - repeats;
  for (const PatternInventory::Pattern* pattern : issue.patterns) {
    // Rounding up removes too much from one pattern, so less is removed from the next.
    bytes_to_free += share * Repeats(*pattern) * pattern->bytes_per_report;
    int64_t reports = std::clamp<int64_t>(std::ceil(bytes_to_free / pattern->bytes_per_report), 0,
                                          Repeats(*pattern));
    bytes_to_free -= reports * pattern->bytes_per_report;
    if (beyond_repeats > 0 && pattern->kept == 0) {
      reports = pattern->stored;
      beyond_repeats -= LastReportBytes(*pattern);
    }
    if (reports > 0) downsampling.cuts.push_back({pattern->number, reports});
  }
}

}  // namespace

absl::Status SweepTimer::RecordResult(absl::Status result) {
  has_failed_ = !result.ok();
  return result;
}

bool SweepTimer::IsDue(const Retention& retention, int64_t now, int64_t period) {
  constexpr int64_t kMaxRetryDelayNanos = 5 * kMinuteNanos;
  if (retention.max_age_nanos > 0) period = std::min(period, retention.max_age_nanos / 2);
  if (has_failed_) period = std::min(period, kMaxRetryDelayNanos);
  if (last_ && std::abs(now - *last_) < period) return false;
  last_ = now;
  return true;
}

SweepLimits::SweepLimits(const Retention& retention, const RetentionUpgrade& upgrade, int64_t now)
    : received_before(retention.max_age_nanos > 0 ? now - retention.max_age_nanos : INT64_MIN),
      max_bytes(retention.max_bytes > 0 ? retention.max_bytes : UINT64_MAX),
      ids_received_after(now - retention.resend_window_nanos),
      minutes_after(now - kMinutesKeptNanos) {
  // A default limit does not remove data from before the upgrade to a version with retention.
  if (!retention.is_max_age_set && received_before < upgrade.time_unix_nanos)
    received_before = INT64_MIN;
  if (!retention.is_max_bytes_set) max_bytes = std::max(max_bytes, upgrade.bytes / 4 * 5);
}

absl::Status FitUnderCap(uint64_t max_bytes, SpaceFreer& store) {
  constexpr int kMaxPasses = 8;
  if (max_bytes == UINT64_MAX) return absl::OkStatus();
  const auto cap = static_cast<double>(max_bytes);
  const double target = 0.9 * cap, good_enough = 0.95 * cap;
  TREEFALL_ASSIGN(double used, store.UsedBytes());
  if (used <= cap) return absl::OkStatus();
  // Limit uploads first, so that no report is removed to make space for a file that is about to go.
  TREEFALL_TRY(store.LimitUploads(max_bytes / 2));
  for (int pass = 0; pass < kMaxPasses; ++pass) {
    TREEFALL_TRY(store.BeginPass());
    TREEFALL_ASSIGN(used, store.UsedBytes());
    if (used <= good_enough) break;
    TREEFALL_ASSIGN(const bool is_exhausted, store.Downsample(used, used - target, pass));
    if (!is_exhausted) continue;
    TREEFALL_ASSIGN(used, store.UsedBytes());
    if (used <= cap) break;
    // Whole issues are removed only as a last resort.
    TREEFALL_TRY(store.DropHostsAndIds(max_bytes / 10));
    TREEFALL_ASSIGN(used, store.UsedBytes());
    if (used > cap) TREEFALL_TRY(store.RemoveIssues((used - target) / used));
  }
  return absl::OkStatus();
}

std::vector<StoredUpload> ChooseStaleUploads(std::vector<StoredUpload> uploads,
                                             int64_t uploaded_before, uint64_t max_bytes) {
  std::ranges::sort(uploads, std::greater(), &StoredUpload::used_unix_nanos);
  std::vector<StoredUpload> stale;
  absl::flat_hash_set<uint64_t> counted;
  for (StoredUpload& upload : uploads) {
    uint64_t bytes = upload.overhead_bytes;
    for (const auto& [chunk, size] : upload.chunks) bytes += counted.contains(chunk) ? 0 : size;
    const bool is_wanted = upload.name.had_reports || upload.uploaded_unix_nanos >= uploaded_before;
    if (!is_wanted || bytes > max_bytes) {
      stale.push_back(std::move(upload));
      continue;
    }
    max_bytes -= bytes;
    for (const auto& [chunk, size] : upload.chunks) counted.insert(chunk);
  }
  return stale;
}

void KeepFirstAndNewest(std::span<const PatternEnds> patterns, KeptReports& kept) {
  absl::flat_hash_map<uint64_t, std::pair<const PatternEnds*, const PatternEnds*>> by_issue;
  for (const PatternEnds& pattern : patterns) {
    for (const uint64_t issue : pattern.issues) {
      auto& [first, newest] = by_issue.try_emplace(issue, &pattern, &pattern).first->second;
      if (pattern.first < first->first) first = &pattern;
      if (pattern.newest > newest->newest) newest = &pattern;
    }
  }
  for (const auto& [issue, ends] : by_issue) {
    const auto& [first, newest] = ends;
    kept[first->pattern].insert(first->first.second);
    kept[newest->pattern].insert(newest->newest.second);
  }
}

std::vector<uint64_t> ChooseQuietestIssues(const std::map<uint64_t, uint64_t>& newest,
                                           size_t all_issues, double share) {
  std::vector<uint64_t> roots;
  roots.reserve(newest.size());
  for (const auto& [root, arrival] : newest) roots.push_back(root);
  std::ranges::sort(roots, {}, [&](uint64_t root) { return std::pair(newest.at(root), root); });
  roots.resize(
      std::min(roots.size(), static_cast<size_t>(1 + share * static_cast<double>(all_issues))));
  return roots;
}

void PatternInventory::Keep(const KeptReports& kept) {
  for (Pattern& pattern : patterns) {
    const auto found = kept.find(pattern.number);
    if (found == kept.end()) continue;
    pattern.kept = std::min(std::ssize(found->second), pattern.stored);
    kept_arrivals.insert(found->second.begin(), found->second.end());
  }
}

Downsampling PlanDownsampling(const PatternInventory& inventory, double used, double excess,
                              int pass) {
  double estimate = 1, removable_bytes = 0;
  int64_t removable = 0;
  for (const PatternInventory::Pattern& pattern : inventory.patterns) {
    estimate += pattern.stored * pattern.bytes_per_report + pattern.overhead_bytes;
    removable += pattern.stored - pattern.kept;
    removable_bytes += RemovableBytes(pattern);
  }
  const double slack =
      std::clamp<double>(used / estimate, 1, std::max(kMaxSlack >> 2 * pass, kUsualSlack));
  const std::map<int64_t, IssuePatterns> issues = GroupByIssue(inventory);
  const double target_bytes = TargetIssueBytes(issues, excess / slack);
  Downsampling downsampling{.is_exhausted = 16 * removable <= std::ssize(inventory.kept_arrivals) ||
                                            (pass > 2 && kMaxSlack * removable_bytes < excess)};
  for (const auto& [root, issue] : issues) AddCuts(issue, target_bytes, downsampling);
  return downsampling;
}

}  // namespace treefall
