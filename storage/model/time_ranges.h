#pragma once

#include <cstdint>
#include <vector>

#include "treefall/v1/issue.pb.h"

namespace treefall {

// In Unix nanoseconds, with both ends.
struct TimeRange {
  int64_t first = INT64_MIN;
  int64_t last = INT64_MAX;

  static constexpr TimeRange None() { return {INT64_MAX, INT64_MIN}; }

  bool empty() const { return first > last; }
  bool Has(int64_t time) const { return first <= time && time <= last; }
  bool Covers(const TimeRange& other) const { return first <= other.first && other.last <= last; }
  // Grows to cover `other` too.
  void Add(const TimeRange& other);
  TimeRange Within(const TimeRange& other) const;
};

// In order, and apart.
using TimeRanges = std::vector<TimeRange>;

// Sorts `ranges` and joins those that overlap.
void Normalize(TimeRanges& ranges);

TimeRanges Intersect(const TimeRanges& a, const TimeRanges& b);

// The steps of time in which reports are counted.

inline constexpr int64_t kSecondNanos = 1'000'000'000;
inline constexpr int64_t kMinuteNanos = 60 * kSecondNanos;
inline constexpr int64_t kHourSeconds = 3600;
inline constexpr int64_t kHourNanos = kHourSeconds * kSecondNanos;

// Rounded down, also before 1970.
inline int64_t FloorDivide(int64_t value, int64_t step) {
  return value / step - (value % step < 0 ? 1 : 0);
}

inline int64_t HourOf(int64_t unix_nanos) { return FloorDivide(unix_nanos, kHourNanos); }

// What `seen` has of an hour that it reaches.
inline TimeRange PartOfHour(const TimeRange& seen, int64_t hour) {
  return {hour == HourOf(seen.first) ? seen.first : hour * kHourNanos,
          hour == HourOf(seen.last) ? seen.last : (hour + 1) * kHourNanos - 1};
}

// At most 25 empty steps that cover `range`: up to now at most, and a day where it has no start.
// Over more than half a day, a step is whole hours and starts on one.
v1::Histogram EmptyActivity(const TimeRange& range, int64_t now_unix_nanos);

// Does nothing with a time outside its steps.
void AddActivity(int64_t unix_seconds, uint64_t reports, v1::Histogram& activity);

}  // namespace treefall
