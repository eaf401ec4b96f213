// Decides which reports may go, and which of those go first.
#pragma once

#include <cstdint>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "storage/model/retention.h"

namespace treefall {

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
