// Decides which reports may go, and which of those go first.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "absl/status/status.h"
#include "storage/model/retention.h"

namespace treefall {

// A report that is dated this long before it arrived has a wrong clock.
inline constexpr int64_t kLongestDelayNanos = 365 * Retention::kDayNanos;
// For how long removed reports are counted by the minute.
inline constexpr int64_t kMinutesKeptNanos = 2 * Retention::kDayNanos;
// Of a pattern's hosts that have no report left, how many keep their names.
inline constexpr int64_t kHostsKept = 1000;
// About what a pattern takes beside its reports and its stacks.
inline constexpr double kPatternBytes = 512;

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
