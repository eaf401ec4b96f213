// Ranges of time, and the steps of the histograms in which reports are counted.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "treefall/v1/issue.pb.h"

namespace treefall {

// A range of Unix nanoseconds that includes both ends. The default range covers all time.
struct TimeRange {
  int64_t first = INT64_MIN;
  int64_t last = INT64_MAX;

  static constexpr TimeRange None() { return {INT64_MAX, INT64_MIN}; }

  bool empty() const { return first > last; }
  bool Has(int64_t time) const { return first <= time && time <= last; }
  bool Covers(const TimeRange& other) const { return first <= other.first && other.last <= last; }
  // Grows to cover `other` too.
  void Add(const TimeRange& other) {
    first = std::min(first, other.first);
    last = std::max(last, other.last);
  }
  TimeRange Intersection(const TimeRange& other) const {
    return {std::max(first, other.first), std::min(last, other.last)};
  }
};

// Sorted ranges that do not overlap.
using TimeRanges = std::vector<TimeRange>;

// Sorts `ranges` and joins those that overlap.
void Normalize(TimeRanges& ranges);

TimeRanges Intersect(const TimeRanges& a, const TimeRanges& b);

inline constexpr int64_t kSecondNanos = 1'000'000'000;
inline constexpr int64_t kMinuteNanos = 60 * kSecondNanos;
inline constexpr int64_t kHourSeconds = 3600;
inline constexpr int64_t kHourNanos = kHourSeconds * kSecondNanos;

// Divides and rounds down, even for negative values such as times before 1970.
inline int64_t FloorDivide(int64_t value, int64_t step) {
  return value / step - (value % step < 0 ? 1 : 0);
}

inline int64_t HourOf(int64_t unix_nanos) { return FloorDivide(unix_nanos, kHourNanos); }

// Returns the part of `seen` that is in `hour`. The two must overlap.
inline TimeRange PartOfHour(const TimeRange& seen, int64_t hour) {
  return {hour == HourOf(seen.first) ? seen.first : hour * kHourNanos,
          hour == HourOf(seen.last) ? seen.last : (hour + 1) * kHourNanos - 1};
}

// Returns a histogram of at most 25 empty steps that cover `range`. It ends no later than now, and
// covers a day if `range` has no start. If it covers more than half a day, each step is a whole
// number of hours and starts on the hour.
v1::Histogram EmptyActivity(const TimeRange& range, int64_t now_unix_nanos);

// Adds `reports` to the step that contains the time. A time outside the histogram is ignored.
void AddActivity(int64_t unix_seconds, uint64_t reports, v1::Histogram& activity);

}  // namespace treefall
