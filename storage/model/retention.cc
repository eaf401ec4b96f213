#include "storage/model/retention.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <numeric>
#include <ranges>
#include <tuple>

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

// Returns the size of the repeats that stay until whole issues have been removed.
double ProtectedBytes(const PatternInventory& inventory) {
  constexpr size_t kManyIssues = 16;
  absl::flat_hash_set<int64_t> roots;
  double kept_bytes = 0;
  for (const PatternInventory::Pattern& pattern : inventory.patterns) {
    if (pattern.kept == 0) continue;
    roots.insert(pattern.merge_roots.front());
    kept_bytes += pattern.kept * pattern.bytes_per_report + pattern.overhead_bytes;
  }
  return roots.size() < kManyIssues ? 0 : kept_bytes / 4;
}

template <typename Map>
std::vector<double> SizesIn(const Map& map) {
  const auto values = std::views::values(map);
  return {values.begin(), values.end()};
}

absl::StatusOr<double> NeededBytes(SpaceFreer& store) {
  TREEFALL_ASSIGN(const uint64_t used, store.UsedBytes());
  return static_cast<double>(used) - TotalOf(store.leased_bytes());
}

// Implements FitUnderCap.
class CapEnforcer {
 public:
  CapEnforcer(double cap, SpaceFreer& store) : cap_(cap), store_(store) {}

  // Returns whether another pass may be needed.
  absl::StatusOr<bool> RunPass(int pass) {
    TREEFALL_TRY(store_.BeginPass());
    TREEFALL_TRY(Measure(kGoodEnough * cap_));
    // Uploads are first, so that no report is removed to make space for a file that is about to go.
    bool had_uploads = false;
    for (const auto& [project, bytes] : largest_) {
      TREEFALL_ASSIGN(const bool removed, store_.LimitUploads(project, ShareOfCap() / 2));
      had_uploads = had_uploads || removed;
    }
    if (had_uploads) {
      TREEFALL_TRY(store_.Collect());
      return true;
    }
    if (largest_.empty()) return false;

    std::set<std::string> exhausted;
    for (const auto& [project, bytes] : largest_) {
      TREEFALL_ASSIGN(const bool is_exhausted,
                      store_.Downsample(project, bytes, bytes - common_size_, pass));
      if (is_exhausted) exhausted.insert(project);
    }
    TREEFALL_TRY(store_.Collect());
    if (exhausted.empty()) return true;

    // The last resorts are only for a store that is still over the cap itself.
    TREEFALL_TRY(Measure(cap_));
    if (largest_.empty()) return false;
    for (const auto& [project, bytes] : largest_) {
      if (exhausted.contains(project))
        TREEFALL_TRY(store_.DropHostsAndIds(project, ShareOfCap() / 10));
    }
    TREEFALL_TRY(store_.Collect());
    TREEFALL_TRY(Measure(cap_));
    if (largest_.empty()) return false;
    for (const auto& [project, bytes] : largest_) {
      if (exhausted.contains(project))
        TREEFALL_TRY(store_.RemoveIssues(project, 1 - common_size_ / bytes));
    }
    TREEFALL_TRY(store_.Collect());
    return true;
  }

 private:
  static constexpr double kTarget = 0.9, kGoodEnough = 0.95;

  // How much of the cap each of the largest projects may use.
  uint64_t ShareOfCap() const { return static_cast<uint64_t>(common_size_ / kTarget); }

  // Finds the projects to reduce. There are none if the store takes at most `allowed` bytes.
  absl::Status Measure(double allowed) {
    largest_.clear();
    TREEFALL_ASSIGN(const double used, NeededBytes(store_));
    if (used <= allowed) return absl::OkStatus();
    TREEFALL_ASSIGN(largest_, store_.MeasureProjects());
    for (const auto& [project, bytes] : store_.leased_bytes())
      largest_[project] = std::max(largest_[project] - bytes, 0.0);
    const double scale = used / (1 + TotalOf(largest_));
    double largest = 0;
    for (auto& [project, bytes] : largest_) {
      bytes *= scale;
      largest = std::max(largest, bytes);
    }
    common_size_ = CommonSize(SizesIn(largest_), kTarget * cap_);
    // An error in a large project's estimate is spread over the others, so they wait until the
    // sizes are comparable.
    std::erase_if(largest_, [&](const auto& project) {
      return project.second <= std::max(common_size_, largest / 2);
    });
    return absl::OkStatus();
  }

  const double cap_;
  SpaceFreer& store_;
  ProjectSizes largest_;
  double common_size_ = 0;
};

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

double TotalOf(const ProjectSizes& sizes) {
  double total = 0;
  for (const auto& [project, bytes] : sizes) total += bytes;
  return total;
}

double CommonSize(std::vector<double> sizes, double total) {
  std::ranges::sort(sizes);
  for (size_t i = 0; i < sizes.size(); ++i) {
    const double equal_share = total / static_cast<double>(sizes.size() - i);
    if (sizes[i] > equal_share) return equal_share;
    total -= sizes[i];
  }
  return sizes.empty() ? 0 : sizes.back();
}

uint64_t IdsToKeep(const std::map<uint64_t, uint64_t>& ids_by_project, uint64_t max_ids) {
  const std::vector<double> ids = SizesIn(ids_by_project);
  const auto limit = static_cast<double>(max_ids);
  if (std::reduce(ids.begin(), ids.end()) <= limit) return max_ids;
  return static_cast<uint64_t>(CommonSize(ids, 0.75 * limit));
}

std::set<uint64_t> ChooseLossesToSum(const std::map<uint64_t, uint64_t>& bytes_by_project,
                                     uint64_t max_bytes) {
  const double allowed = CommonSize(SizesIn(bytes_by_project), static_cast<double>(max_bytes));
  std::set<uint64_t> projects;
  for (const auto& [project, bytes] : bytes_by_project) {
    if (static_cast<double>(bytes) > allowed) projects.insert(project);
  }
  return projects;
}

absl::Status FitUnderCap(uint64_t max_bytes, SpaceFreer& store) {
  constexpr int kMaxPasses = 10;
  if (max_bytes == UINT64_MAX) return absl::OkStatus();
  const auto cap = static_cast<double>(max_bytes);
  TREEFALL_ASSIGN(const double used, NeededBytes(store));
  if (used <= cap) return absl::OkStatus();
  TREEFALL_TRY(store.Collect());
  CapEnforcer enforcer(cap, store);
  bool needs_more = true;
  for (int pass = 0; needs_more && pass < kMaxPasses; ++pass) {
    TREEFALL_ASSIGN(needs_more, enforcer.RunPass(pass));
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

std::vector<uint64_t> ChooseIssuesToRemove(const std::map<uint64_t, IssueUsage>& issues,
                                           double share) {
  std::vector<std::pair<uint64_t, IssueUsage>> sorted(issues.begin(), issues.end());
  double total = 0;
  for (const auto& [root, issue] : sorted) total += issue.bytes;
  // Returns the first of the sorted issues that take `bytes` together.
  const auto first = [&](double bytes) {
    size_t count = 0;
    while (count < sorted.size() && bytes > 0) bytes -= sorted[count++].second.bytes;
    return std::span(sorted).first(count);
  };
  if (total <= 0) return {};
  // The usual number of reports is the median, weighted by size.
  std::ranges::sort(sorted, {}, [](const auto& each) { return each.second.reports; });
  const uint64_t usual_reports = first(total / 2).back().second.reports;
  const auto priority = [&](const IssueUsage& issue) {
    return std::pair(issue.is_triaged, issue.reports > usual_reports);
  };
  std::ranges::sort(sorted, {}, [&](const auto& each) {
    return std::tuple(priority(each.second), each.second.newest, each.first);
  });
  std::vector<uint64_t> roots;
  for (const auto& [root, issue] : first(share * total)) {
    if (priority(issue) == priority(sorted.front().second)) roots.push_back(root);
  }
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
  const double protected_bytes = ProtectedBytes(inventory);
  const double unprotected_bytes = removable_bytes - protected_bytes;
  if (16 * unprotected_bytes <= protected_bytes) return {.is_exhausted = true};
  const double target_bytes = TargetIssueBytes(issues, std::min(excess / slack, unprotected_bytes));
  Downsampling downsampling{.is_exhausted = 16 * removable <= std::ssize(inventory.kept_arrivals) ||
                                            (pass > 2 && kMaxSlack * unprotected_bytes < excess)};
  for (const auto& [root, issue] : issues) AddCuts(issue, target_bytes, downsampling);
  return downsampling;
}

}  // namespace treefall
