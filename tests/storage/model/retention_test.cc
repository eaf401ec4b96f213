#include "storage/model/retention.h"

#include <gmock/gmock.h>

#include "storage/model/cancellation.h"
#include "storage/model/time_ranges.h"

namespace treefall {
namespace {

using testing::ElementsAre;
using testing::Pair;

TEST(SweepTimerTest, AJobThatFailedIsDueAgainWithinMinutes) {
  SweepTimer timer;
  const auto is_due = [&](int64_t minute) {
    return timer.IsDue({}, minute * kMinuteNanos, kHourNanos);
  };
  EXPECT_TRUE(is_due(0));
  EXPECT_TRUE(absl::IsUnavailable(timer.RecordResult(absl::UnavailableError(""))));
  EXPECT_FALSE(is_due(4));
  EXPECT_TRUE(is_due(5));
  EXPECT_TRUE(timer.RecordResult(absl::OkStatus()).ok());
  EXPECT_FALSE(is_due(64));
  EXPECT_TRUE(is_due(65));
}

TEST(RetentionRules, OnlyDefaultLimitsAreRelaxedForAnUpgradedStore) {
  Retention retention{.max_age_nanos = 50, .max_bytes = 100};
  const RetentionUpgrade upgrade{70, 400};
  EXPECT_EQ(SweepLimits(retention, upgrade, 100).received_before, INT64_MIN);
  EXPECT_EQ(SweepLimits(retention, upgrade, 120).received_before, 70);
  EXPECT_EQ(SweepLimits(retention, upgrade, 100).max_bytes, 500);
  retention.is_max_age_set = retention.is_max_bytes_set = true;
  EXPECT_EQ(SweepLimits(retention, upgrade, 100).received_before, 50);
  EXPECT_EQ(SweepLimits(retention, upgrade, 100).max_bytes, 100);
}

// Each step frees 100 bytes, and appends its initial to `steps`.
struct FakeFreer : SpaceFreer {
  absl::Status Free(char step) {
    steps += step;
    used -= 100;
    return absl::OkStatus();
  }
  absl::StatusOr<double> UsedBytes() override { return used; }
  absl::Status LimitUploads(uint64_t) override { return Free('U'); }
  absl::StatusOr<bool> Downsample(double, double, int) override { return Free('D').ok(); }
  absl::Status DropHostsAndIds(uint64_t) override { return Free('H'); }
  absl::Status RemoveIssues(double) override { return Free('I'); }

  double used = 0;
  std::string steps;
};

TEST(RetentionRules, WholeIssuesAreRemovedLast) {
  for (const auto& [used, steps] :
       {std::pair(1000, ""), {1010, "U"}, {1200, "UD"}, {1250, "UDH"}, {1350, "UDHI"}}) {
    FakeFreer store;
    store.used = used;
    ASSERT_TRUE(FitUnderCap(1000, store).ok());
    EXPECT_EQ(store.steps, steps);
  }
}

TEST(RetentionRules, RemovesUnneededAndLeastRecentlyUsedUploadsAndCountsASharedChunkOnce) {
  const std::vector<StoredUpload> uploads = {{{"", "too large", true, true}, 0, 1, 1, {{2, 50}}},
                                             {{"", "shares", true, true}, 0, 2, 1, {{1, 60}}},
                                             {{"", "unneeded", true, false}, 3, 3, 1},
                                             {{"", "recent", true, false}, 9, 9, 1, {{1, 60}}}};
  std::vector<std::string> names;
  for (const StoredUpload& upload : ChooseStaleUploads(uploads, 5, 100))
    names.push_back(upload.name.name);
  EXPECT_THAT(names, ElementsAre("unneeded", "too large"));
}

TEST(RetentionRules, EachIssueKeepsItsFirstAndNewestReport) {
  KeptReports kept;
  KeepFirstAndNewest(
      std::vector<PatternEnds>{
          {1, {10, 1}, {20, 2}, {7}}, {2, {15, 3}, {30, 4}, {7}}, {3, {16, 5}, {17, 6}, {7, 8}}},
      kept);
  EXPECT_THAT(kept, ElementsAre(Pair(1, ElementsAre(1)), Pair(2, ElementsAre(4)),
                                Pair(3, ElementsAre(5, 6))));
  EXPECT_THAT(ChooseQuietestIssues({{1, 30}, {2, 10}, {3, 20}}, 10, 0.1), ElementsAre(2, 3));
}

TEST(CancellationScopeTest, AnyEnclosingScopeCancelsUnlessItIsShielded) {
  const CancellationScope outer([] { return true; });
  const CancellationScope inner([] { return false; });
  EXPECT_TRUE(CancellationScope::IsCancelled());
  const CancellationScope shield = CancellationScope::Shield();
  EXPECT_FALSE(CancellationScope::IsCancelled());
}

}  // namespace
}  // namespace treefall
