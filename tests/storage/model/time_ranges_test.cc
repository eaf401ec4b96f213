#include "storage/model/time_ranges.h"

#include <gtest/gtest.h>

#include <numeric>

namespace treefall {
namespace {

constexpr int64_t kNow = 1'800'001'234;

TEST(ActivityTest, StepsCoverTheRangeAndLongOnesAreWholeHours) {
  for (int64_t span = 1; span < kNow; span += 1 + span / 3) {
    v1::Histogram activity =
        EmptyActivity({.first = (kNow - span) * kSecondNanos}, kNow * kSecondNanos);
    AddActivity(kNow - span, 1, activity);
    AddActivity(kNow, 2, activity);
    EXPECT_EQ(std::accumulate(activity.reports().begin(), activity.reports().end(), 0UL), 3);
    EXPECT_LE(activity.reports_size(), 25);
    if (span > 12 * kHourSeconds) {
      EXPECT_EQ(activity.step_seconds() % kHourSeconds, 0);
      EXPECT_EQ(activity.start_unix_nanos() % (kHourSeconds * kSecondNanos), 0);
    }
  }
}

TEST(ActivityTest, ARangeWithNoStartIsADay) {
  const v1::Histogram activity = EmptyActivity({}, kNow * kSecondNanos);
  EXPECT_EQ(activity.reports_size(), 24);
  EXPECT_EQ(HourOf(activity.start_unix_nanos()), HourOf(kNow * kSecondNanos) - 23);
}

}  // namespace
}  // namespace treefall
