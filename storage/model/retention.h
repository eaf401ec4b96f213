// The rules of retention: the limits, what is removed first, and what is always kept.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "absl/status/statusor.h"

namespace treefall {

// The retention settings. docs/reference/retention.md describes them.
struct Retention {
  static constexpr int64_t kDayNanos = int64_t{86'400} * 1'000'000'000;

  // For both limits, 0 means no limit.
  int64_t max_age_nanos = 90 * kDayNanos;
  uint64_t max_bytes = uint64_t{10} << 30;
  // For how long after its arrival a removed report still counts as a duplicate.
  int64_t resend_window_nanos = kDayNanos;
  // Whether the operator set each limit. A default limit does not remove data that the store had
  // before it was upgraded to a version with retention.
  bool is_max_age_set = false;
  bool is_max_bytes_set = false;
};

// What one sweep removed.
struct SweepResult {
  // A release's files, or a debug file.
  struct Upload {
    std::string project;
    std::string name;  // The release, or the build id.
    bool is_release;
    bool had_reports;
  };

  uint64_t expired_reports = 0;
  uint64_t downsampled_reports = 0;
  uint64_t issues = 0;
  std::vector<Upload> uploads;
  // The projects that lost reports or issues to the size limit.
  std::set<std::string> projects;
};

// If a report is dated more than this long before it arrived, its sender's clock is wrong.
inline constexpr int64_t kMaxDelayNanos = 365 * Retention::kDayNanos;
// The size of one counter of dropped reports, apart from its host name.
inline constexpr int64_t kLossOverheadBytes = 32;
// For how long removed reports are counted by the minute.
inline constexpr int64_t kMinutesKeptNanos = 2 * Retention::kDayNanos;
// How many of a pattern's hosts keep their names after all their reports have been removed.
inline constexpr int64_t kMaxHostsKept = 1000;

// Decides when one job of a sweep is due.
class SweepTimer {
 public:
  // True on the first call, and whenever the clock has moved by `period`, forward or back. The
  // period is capped at half of the age limit.
  bool IsDue(const Retention& retention, int64_t now, int64_t period);

  // Records the job's result, and returns it. After a failure, the job is due again within minutes.
  absl::Status RecordResult(absl::Status result);

 private:
  bool has_failed_ = false;
  std::optional<int64_t> last_;
};

// When a store was upgraded to a version with retention, and the store's size at that time.
struct RetentionUpgrade {
  int64_t time_unix_nanos = INT64_MIN;
  uint64_t bytes = 0;
};

// The limits that one sweep applies.
struct SweepLimits {
  SweepLimits(const Retention& retention, const RetentionUpgrade& upgrade, int64_t now);

  // The shares of the size limit for the ids of removed reports, and for the counts of dropped
  // reports.
  uint64_t max_id_bytes() const { return max_bytes / 3; }
  uint64_t max_loss_bytes() const { return max_bytes / 20; }

  int64_t received_before;  // Reports that arrived before this are too old. INT64_MIN for no limit.
  uint64_t max_bytes;       // UINT64_MAX for no limit.
  // A removed report keeps its id if it arrived after this.
  int64_t ids_received_after;
  // A removed report is counted by the minute if its time is after this.
  int64_t minutes_after;
};

// Returns the size to which the largest of `sizes` must be cut for their sum to be `total`. If the
// sum is no greater already, returns the largest size.
double CommonSize(std::vector<double> sizes, double total);

// Returns how many ids of removed reports each project may keep, if `max_ids` fit in all. When
// there are too many it frees some extra space, so that the work is not due again at once.
uint64_t IdsToKeep(const std::map<uint64_t, uint64_t>& ids_by_project, uint64_t max_ids);

// Returns the projects whose counts of dropped reports must be summed to fit in `max_bytes`.
std::set<uint64_t> ChooseLossesToSum(const std::map<uint64_t, uint64_t>& bytes_by_project,
                                     uint64_t max_bytes);

// Sizes in bytes, by the name of a project.
using ProjectSizes = std::map<std::string, double>;

double TotalOf(const ProjectSizes& sizes);

// The measurements and steps by which a store frees space.
class SpaceFreer {
 public:
  virtual ~SpaceFreer() = default;

  virtual absl::StatusOr<uint64_t> UsedBytes() = 0;
  // Estimates all that each project has stored. Only the proportions matter.
  virtual absl::StatusOr<ProjectSizes> MeasureProjects() = 0;
  // The unused sources that will be removed when their leases expire. They count as free space.
  virtual const ProjectSizes& leased_bytes() const = 0;

  // Called before the measurement that starts each pass.
  virtual absl::Status BeginPass() { return absl::OkStatus(); }
  // Removes the garbage that the steps below leave.
  virtual absl::Status Collect() = 0;

  // Removes the uploads that ChooseStaleUploads returns, and returns whether there were any.
  virtual absl::StatusOr<bool> LimitUploads(const std::string& project, uint64_t max_bytes) = 0;
  // Removes the reports that PlanDownsampling chooses, and returns Downsampling::is_exhausted.
  virtual absl::StatusOr<bool> Downsample(const std::string& project, double used, double excess,
                                          int pass) = 0;
  // Drops the names of hosts that have no report left, and limits the ids of removed reports.
  virtual absl::Status DropHostsAndIds(const std::string& project, uint64_t max_id_bytes) = 0;
  // Removes the issues that ChooseIssuesToRemove returns.
  virtual absl::Status RemoveIssues(const std::string& project, double share) = 0;
};

// If the store is larger than `max_bytes`, reduces its largest projects to one common size, so that
// about 90% is used. Smaller projects lose nothing. In each project it takes SpaceFreer's steps in
// order. If reports arrive as fast as they are removed, it gives up, and the next sweep continues.
absl::Status FitUnderCap(uint64_t max_bytes, SpaceFreer& store);

// The age and size of an upload.
struct StoredUpload {
  SweepResult::Upload name;
  int64_t uploaded_unix_nanos = 0;
  // The later of the upload time and the time of the last report that needs the upload.
  int64_t used_unix_nanos = 0;
  // The remaining fields are needed only if there is a size limit.
  uint64_t overhead_bytes = 0;
  // The size of each chunk, keyed by a number that is the same in all uploads that share the chunk.
  std::map<uint64_t, uint64_t> chunks;
};

// Returns the uploads to remove. They are the ones from before `uploaded_before` that no report
// needs, and the least recently used ones that do not fit in `max_bytes`.
std::vector<StoredUpload> ChooseStaleUploads(std::vector<StoredUpload> uploads,
                                             int64_t uploaded_before, uint64_t max_bytes);

// The first and the newest stored report of a pattern, each as a time and an arrival number.
struct PatternEnds {
  uint64_t pattern = 0;
  std::pair<int64_t, uint64_t> first, newest;
  // The issues themselves, not their merge roots, so that each still has reports after an unmerge.
  std::vector<uint64_t> issues;
};

// The arrival numbers of the reports that are always kept, by pattern.
using KeptReports = std::map<uint64_t, std::set<uint64_t>>;

// Adds the first and the newest report of each issue to `kept`.
void KeepFirstAndNewest(std::span<const PatternEnds> patterns, KeptReports& kept);

// A merge root, with the totals of all its patterns.
struct IssueUsage {
  uint64_t reports = 0;  // Including those that were removed.
  uint64_t newest = 0;   // An arrival number.
  double bytes = 0;
  bool is_triaged = false;
};

// Returns the merge roots to remove, which take `share` of the size of all `issues`. The longest
// quiet go first, with two exceptions. Issues with more reports than is usual in the project go
// after the rest, so that one-off fingerprints do not displace them. Triaged issues go last of all.
// Sizes are estimates, so one call never reaches from one of these groups into the next.
std::vector<uint64_t> ChooseIssuesToRemove(const std::map<uint64_t, IssueUsage>& issues,
                                           double share);

// The approximate disk size of a pattern, without its reports and stacks.
inline constexpr double kPatternBytes = 512;

// A snapshot of a project's patterns that have stored reports. Downsampling is planned from it.
struct PatternInventory {
  struct Pattern {
    int64_t number = 0;
    int64_t stored = 0;
    int64_t kept = 0;  // How many of the stored reports are in `kept_arrivals`.
    double bytes_per_report = 0;
    double overhead_bytes = 0;  // Freed when the pattern's last report is removed.
    std::vector<int64_t> merge_roots;
  };

  // Fills in `kept_arrivals` and each pattern's `kept`.
  void Keep(const KeptReports& kept);

  // Reports that arrived after this are not in the snapshot, and must not be removed.
  int64_t last_arrival = 0;
  // The arrival numbers of each issue's first and newest reports.
  absl::flat_hash_set<int64_t> kept_arrivals;
  // The least recently seen pattern comes first.
  std::vector<Pattern> patterns;
};

// A plan of how many reports to remove from each pattern.
struct Downsampling {
  struct Cut {
    int64_t pattern;
    int64_t reports;  // Remove this many of the oldest reports that are not in `kept_arrivals`.
  };

  std::vector<Cut> cuts;
  // Whether almost nothing was removable, so that further downsampling would not help.
  bool is_exhausted = false;
};

// Plans to reduce the largest issues to one common size: the greatest size that frees `excess` of
// the project's `used` bytes. A report that is in several issues counts toward the smallest. Within
// an issue, repeats are removed before the last report of any pattern.
//
// If the project is large because it has many issues, the plan leaves a fifth of it to repeats, and
// is then exhausted. Otherwise one-off fingerprints would cost every real issue its reports.
//
// Sizes are estimates, so one plan leaves at least a quarter of the largest issue. The caller then
// measures the store and plans again with the next `pass`, which removes more.
Downsampling PlanDownsampling(const PatternInventory& inventory, double used, double excess,
                              int pass);

}  // namespace treefall
