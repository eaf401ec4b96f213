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

// Each step frees 100 bytes of its project, and appends its initial to the project's `steps`.
struct FakeFreer : SpaceFreer {
  absl::Status Free(const std::string& project, char step) {
    steps[project] += step;
    sizes[project] -= 100;
    return absl::OkStatus();
  }
  absl::StatusOr<uint64_t> UsedBytes() override { return static_cast<uint64_t>(TotalOf(sizes)); }
  absl::StatusOr<ProjectSizes> MeasureProjects() override { return sizes; }
  const ProjectSizes& leased_bytes() const override { return leased; }
  absl::Status Collect() override { return absl::OkStatus(); }
  absl::StatusOr<bool> LimitUploads(const std::string& project, uint64_t) override {
    return steps[project].empty() && Free(project, 'U').ok();
  }
  absl::StatusOr<bool> Downsample(const std::string& project, double, double, int) override {
    return Free(project, 'D').ok();
  }
  absl::Status DropHostsAndIds(const std::string& project, uint64_t) override {
    return Free(project, 'H');
  }
  absl::Status RemoveIssues(const std::string& project, double) override {
    return Free(project, 'I');
  }

  ProjectSizes sizes, leased;
  std::map<std::string, std::string> steps;
};

TEST(RetentionRules, WholeIssuesAreRemovedLastAndOnlyFromTheLargeProject) {
  for (const auto& [used, steps] :
       {std::pair(1000, ""), {1010, "U"}, {1200, "UD"}, {1250, "UDH"}, {1350, "UDHI"}}) {
    FakeFreer store;
    store.sizes = {{"noisy", used - 300}, {"quiet", 5300}};
    store.leased = {{"quiet", 5000}};
    ASSERT_TRUE(FitUnderCap(1000, store).ok());
    EXPECT_EQ(store.steps["noisy"], steps);
    EXPECT_EQ(store.steps["quiet"], "");
  }
}

TEST(RetentionRules, BookkeepingIsTakenFromTheProjectsThatHaveTheMost) {
  EXPECT_EQ(CommonSize({10, 500, 90}, 150), 70);
  EXPECT_EQ(IdsToKeep({{1, 10}, {2, 500}}, 100), 65);
  EXPECT_GE(IdsToKeep({{1, 10}, {2, 90}}, 100), 90);
  EXPECT_THAT(ChooseLossesToSum({{1, 10}, {2, 500}}, 100), ElementsAre(2));
  EXPECT_THAT(ChooseLossesToSum({{1, 10}, {2, 90}}, 100), ElementsAre());
}

TEST(RetentionRules, OneOffIssuesGoBeforeRepeatedAndTriagedOnes) {
  const std::map<uint64_t, IssueUsage> issues = {
      {1, {1, 1, 10, true}}, {2, {3, 2, 10}}, {3, {1, 5, 10}}, {4, {1, 3, 10}}, {5, {1, 4, 10}}};
  EXPECT_THAT(ChooseIssuesToRemove(issues, 0.3), ElementsAre(4, 5));
  EXPECT_THAT(ChooseIssuesToRemove(issues, 1), ElementsAre(4, 5, 3));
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
