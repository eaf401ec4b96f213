#pragma once

#include <cstdint>
#include <vector>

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

}  // namespace treefall
