// The rules of retention: the limits, what goes first, and what always stays. thinning.h chooses
// among the reports of large issues.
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

// docs/reference/retention.md has the rules.
struct Retention {
  static constexpr int64_t kDayNanos = int64_t{86'400} * 1'000'000'000;

  // 0 is no limit.
  int64_t max_age_nanos = 90 * kDayNanos;
  uint64_t max_bytes = uint64_t{10} << 30;
  // For how long after it arrived a removed report is still a duplicate.
  int64_t resend_window_nanos = kDayNanos;
  // A limit that nobody chose spares what a store had before it knew of limits.
  bool is_age_chosen = false;
  bool is_size_chosen = false;
};

// What one sweep removed.
struct Swept {
  // A release's files, or a debug file.
  struct Upload {
    std::string project;
    std::string name;  // The release, or the build id.
    bool is_release;
    bool had_reports;
  };

  uint64_t aged_reports = 0;
  uint64_t thinned_reports = 0;
  uint64_t issues = 0;
  std::vector<Upload> uploads;
};

// A report that is dated this long before it arrived has a wrong clock.
inline constexpr int64_t kLongestDelayNanos = 365 * Retention::kDayNanos;
// For how long removed reports are counted by the minute.
inline constexpr int64_t kMinutesKeptNanos = 2 * Retention::kDayNanos;
// Of a pattern's hosts that have no report left, how many keep their names.
inline constexpr int64_t kHostsKept = 1000;

// Says when a job of a sweep is due.
class SweepTimer {
 public:
  // The first time, and whenever the clock has moved by `period`, forward or back. Each job comes
  // round several times within the age limit, however short that is.
  bool IsDue(const Retention& retention, int64_t now, int64_t period);

  // Returns `result`, which is that of the job. After a failure, it is due again within minutes.
  absl::Status Note(absl::Status result);

 private:
  bool has_failed_ = false;
  std::optional<int64_t> last_;
};

// When a store that had no retention got it, and the store's size then.
struct RetentionUpgrade {
  int64_t time_unix_nanos = INT64_MIN;
  uint64_t bytes = 0;
};

// The limits that one sweep applies.
struct SweepLimits {
  SweepLimits(const Retention& retention, const RetentionUpgrade& upgrade, int64_t now);

  // The shares of the cap for the ids of removed reports, and for the counts of dropped ones.
  uint64_t max_id_bytes() const { return max_bytes / 3; }
  uint64_t max_loss_bytes() const { return max_bytes / 20; }

  int64_t received_before;  // Reports that arrived before this are too old. INT64_MIN for no limit.
  uint64_t max_bytes;       // UINT64_MAX for no limit.
  // A removed report keeps its id if it arrived after this.
  int64_t ids_received_after;
  // A removed report is counted by the minute if its time is after this.
  int64_t minutes_after;
};

// How many of the `ids` of removed reports stay, if there is space for `max_ids`. When there are
// too many it leaves some space, so that the work is not due again at once.
inline uint64_t IdsToKeep(uint64_t ids, uint64_t max_ids) {
  return ids > max_ids ? max_ids - max_ids / 4 : ids;
}

// The steps by which a store frees space. Each also collects the garbage that it leaves.
class SpaceFreer {
 public:
  virtual ~SpaceFreer() = default;

  virtual absl::StatusOr<double> UsedBytes() = 0;
  // Called before the measurement that starts each pass.
  virtual absl::Status BeginPass() { return absl::OkStatus(); }
  // Removes what ChooseStaleUploads says.
  virtual absl::Status LimitUploads(uint64_t max_bytes) = 0;
  // Removes what PlanThinning says, and returns Thinning::is_exhausted.
  virtual absl::StatusOr<bool> Downsample(double used, double excess, int pass) = 0;
  // Drops the names of hosts that have no report left, and the ids of removed reports past a size.
  virtual absl::Status DropHostsAndIds(uint64_t max_id_bytes) = 0;
  // Removes what ChooseQuietestIssues says, in the project that has the most issues.
  virtual absl::Status RemoveIssues(double share) = 0;
};

// If the store is over `max_bytes`, takes those steps in order until it is at about nine tenths. It
// gives up where reports arrive as fast as they go, and the next sweep goes on.
absl::Status FitUnderCap(uint64_t max_bytes, SpaceFreer& store);

// An upload, as retention weighs it.
struct StoredUpload {
  Swept::Upload name;
  int64_t uploaded_unix_nanos = 0;
  int64_t used_unix_nanos = 0;  // The later of that and the time of the last report that needs it.
  // These two are needed only with a limit on size.
  uint64_t own_bytes = 0;
  // The size of each chunk, by a number that is the same wherever the chunk is shared.
  std::map<uint64_t, uint64_t> chunks;
};

// Returns the uploads that go: those that no report needs and that were uploaded before
// `uploaded_before`, and the longest unused of those that do not fit in `max_bytes`.
std::vector<StoredUpload> ChooseStaleUploads(std::vector<StoredUpload> uploads,
                                             int64_t uploaded_before, uint64_t max_bytes);

// The first and the newest stored report of a pattern, each as a time and an arrival number.
struct PatternEnds {
  uint64_t pattern = 0;
  std::pair<int64_t, uint64_t> first, newest;
  // Not their merge roots, so that each issue has its own reports again after an unmerge.
  std::vector<uint64_t> issues;
};

// The arrival numbers of the reports that always stay, by pattern.
using KeptReports = std::map<uint64_t, std::set<uint64_t>>;

// Adds the first and the newest report of each issue to `kept`.
void KeepFirstAndNewest(std::span<const PatternEnds> patterns, KeptReports& kept);

// Returns the merge roots that have been quiet longest: a `share` of the store's `all_issues`, and
// at least one. `newest` has the arrival number of each root's newest report.
std::vector<uint64_t> ChooseQuietestIssues(const std::map<uint64_t, uint64_t>& newest,
                                           size_t all_issues, double share);

// Decides which reports may go, and which of those go first.

// About what a pattern takes beside its reports and its stacks.
inline constexpr double kPatternBytes = 512;

// The patterns that have reports, at one moment.
struct Survey {
  struct Pattern {
    int64_t number = 0;
    int64_t stored = 0;
    int64_t kept = 0;  // Of those, how many are in `keepers`.
    double bytes_each = 0;
    double own_bytes = 0;  // They go with its last report.
    std::vector<int64_t> heads;
  };

  // Fills in `keepers` and each pattern's `kept`.
  void Keep(const KeptReports& kept);

  // Later reports are in none of these figures, and must stay.
  int64_t last_arrival = 0;
  // The arrival of each issue's first report, and of its newest.
  absl::flat_hash_set<int64_t> keepers;
  // The one that was seen longest ago comes first.
  std::vector<Pattern> patterns;
};

struct Thinning {
  struct Cut {
    int64_t pattern;
    int64_t reports;  // Its oldest, but for keepers.
  };

  std::vector<Cut> cuts;
  // There was next to nothing but keepers.
  bool is_exhausted = false;
};

// Cuts the largest issues down to one size, the greatest that frees `excess` of a store's `used`
// bytes. A report of several issues counts in the smallest. Within an issue, repeats go before the
// last report of any pattern.
//
// Sizes are estimates, so one plan leaves the largest issue a quarter: measure, and plan again
// with the next `pass`, which is bolder.
Thinning PlanThinning(const Survey& survey, double used, double excess, int pass);

}  // namespace treefall
