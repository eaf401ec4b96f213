#include "storage/model/time_ranges.h"

#include <algorithm>

namespace treefall {

void TimeRange::Add(const TimeRange& other) {
  first = std::min(first, other.first);
  last = std::max(last, other.last);
}

TimeRange TimeRange::Within(const TimeRange& other) const {
  return {std::max(first, other.first), std::min(last, other.last)};
}

void Normalize(TimeRanges& ranges) {
  std::ranges::sort(ranges, {}, &TimeRange::first);
  size_t kept = 0;
  for (const TimeRange range : ranges) {
    if (kept > 0 && range.first <= ranges[kept - 1].last) {
      ranges[kept - 1].Add(range);
    } else {
      ranges[kept++] = range;
    }
  }
  ranges.resize(kept);
}

TimeRanges Intersect(const TimeRanges& a, const TimeRanges& b) {
  TimeRanges both;
  for (size_t i = 0, j = 0; i < a.size() && j < b.size();) {
    if (const TimeRange shared = a[i].Within(b[j]); !shared.empty()) both.push_back(shared);
    ++(a[i].last < b[j].last ? i : j);
  }
  return both;
}

}  // namespace treefall
