#include "storage/model/time_ranges.h"

namespace treefall {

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
    if (const TimeRange shared = a[i].Intersection(b[j]); !shared.empty()) both.push_back(shared);
    ++(a[i].last < b[j].last ? i : j);
  }
  return both;
}

v1::Histogram EmptyActivity(const TimeRange& range, int64_t now_unix_nanos) {
  constexpr int kSteps = 24;
  // Clamping to between a century before 1970 and now keeps the start within 64 bits of
  // nanoseconds.
  constexpr int64_t kCentury = int64_t{100} * 365 * 24 * kHourSeconds;
  const int64_t now = FloorDivide(now_unix_nanos, kSecondNanos);
  const int64_t last = std::clamp(FloorDivide(range.last, kSecondNanos), -kCentury, now);
  int64_t step = kHourSeconds;
  int64_t first = (FloorDivide(last, step) - (kSteps - 1)) * step;
  if (range.first != INT64_MIN) {
    first = std::clamp(FloorDivide(range.first, kSecondNanos), -kCentury, last);
    const int64_t span = last - first;
    const int64_t unit = span > kSteps * kHourSeconds / 2 ? kHourSeconds : span > 720 ? 60 : 1;
    step = std::max((span + kSteps * unit - 1) / (kSteps * unit), int64_t{1}) * unit;
  }
  v1::Histogram activity;
  activity.set_start_unix_nanos(FloorDivide(first, step) * step * kSecondNanos);
  activity.set_step_seconds(step);
  const int64_t steps = FloorDivide(last, step) - FloorDivide(first, step) + 1;
  activity.mutable_reports()->Resize(static_cast<int>(steps), 0);
  return activity;
}

void AddActivity(int64_t unix_seconds, uint64_t reports, v1::Histogram& activity) {
  const int64_t step = FloorDivide(unix_seconds - activity.start_unix_nanos() / kSecondNanos,
                                   static_cast<int64_t>(activity.step_seconds()));
  if (step < 0 || step >= activity.reports_size()) return;
  (*activity.mutable_reports())[static_cast<int>(step)] += reports;
}

}  // namespace treefall
