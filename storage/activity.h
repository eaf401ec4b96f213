// The steps of time in which reports are counted.
#pragma once

#include <cstdint>

#include "storage/time_ranges.h"
#include "treefall/v1/issue.pb.h"

namespace treefall {

inline constexpr int64_t kSecondNanos = 1'000'000'000;
inline constexpr int64_t kHourSeconds = 3600;

// Rounded down, also before 1970.
inline int64_t FloorDivide(int64_t value, int64_t step) {
  return value / step - (value % step < 0 ? 1 : 0);
}

inline int64_t HourOf(int64_t unix_nanos) {
  return FloorDivide(unix_nanos, kHourSeconds * kSecondNanos);
}

// At most 25 empty steps that cover `range`: up to now at most, and a day where it has no start.
// Over more than half a day, a step is whole hours and starts on one.
v1::Histogram EmptyActivity(const TimeRange& range, int64_t now_unix_nanos);

// Does nothing with a time outside its steps.
void AddActivity(int64_t unix_seconds, uint64_t reports, v1::Histogram& activity);

}  // namespace treefall
