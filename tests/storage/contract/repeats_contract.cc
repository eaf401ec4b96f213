// The Store contract for reports with repeats, reports that are only counted, and postponed
// patterns.
#include <gmock/gmock.h>

#include "tests/storage/store_contract.h"

namespace treefall {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;
using testing::Pair;
using testing::UnorderedElementsAre;
using Field = FilterTerm::Field;
using enum Store::Added;

constexpr int64_t kNoon = 80'000 * Retention::kDayNanos + 12 * kHourNanos;

Sample AtMinute(int number, int minute, int64_t repeats = 0, int first_minute = 0) {
  return {.number = number,
          .time = kNoon + minute * kMinute,
          .message = repeats > 0 ? "disk full" : "lost key",
          .host = repeats > 0 ? "web-2" : "web-1",
          .route = repeats > 0 ? "/pay" : "/cart",
          .received = kNoon + 300 * kMinute,
          .repeats = repeats,
          .first_time = kNoon + first_minute * kMinute};
}

uint64_t CountMatches(Store& store, const Filter& filter) {
  return Must(store.Count({"", filter}, {Facet::Kind::kType})).reports;
}

Filter SinceMinute(int minute) {
  return {{.field = Field::kSince, .time_unix_nanos = kNoon + minute * kMinute}};
}

void SweepAtMinute(Store& store, int minute, int64_t max_age) {
  SweepResult swept;
  ASSERT_EQ(store.Sweep({.max_age_nanos = max_age}, kNoon + minute * kMinute, swept),
            absl::OkStatus());
}

TEST_P(StoreContract, RepeatsCountInEveryTotalAndOutliveTheirReport) {
  const Sample flood = AtMinute(2, 130, 999, 1);
  EXPECT_THAT(Add({AtMinute(1, 10), flood, flood, AtMinute(3, 140)}),
              ElementsAre(kStored, kStored, kDuplicate, kStored));
  const auto expect_totals = [&] {
    const v1::GetIssueResponse details =
        Must(store_->GetIssue(IssueNamed(0xa1), kNoon + 200 * kMinute));
    EXPECT_EQ(details.issue().reports(), 1002);
    EXPECT_EQ(details.issue().first_seen_unix_nanos(), flood.first_time);
    EXPECT_EQ(details.issue().message_shapes(0).reports(), 1000);
    EXPECT_THAT(details.issue().activity().reports(), testing::Contains(1001));
    EXPECT_EQ(details.hosts(0).reports(), 1000);
    EXPECT_EQ(details.releases(0).reports(), 1002);
    EXPECT_EQ(Must(store_->ListProjects())[0].reports, 1002);
    EXPECT_EQ(CountMatches(*store_, SinceMinute(125)), 1001);
    EXPECT_EQ(CountMatches(*store_, {{Field::kHost, false, "web-2"}}), 1000);
    const auto recent =
        Must(store_->ListIssues({"", SinceMinute(125)}, {}, {10}, kNoon + 200 * kMinute));
    EXPECT_THAT(recent.issues(0).activity().reports(), testing::Contains(1000));
  };
  expect_totals();
  EXPECT_EQ(CountMatches(*store_, {{Field::kText, false, "disk"}}), 1000);
  EXPECT_THAT(Must(store_->Count({}, {Facet::Kind::kTag, "route"})).by_value,
              UnorderedElementsAre(Pair("/pay", 1000), Pair("/cart", 2)));
  const v1::ReportSummary summary = Must(store_->ListReports({}, {10})).reports(1);
  EXPECT_EQ(summary.repeats(), 999);
  EXPECT_EQ(summary.time_unix_nanos(), flood.first_time);
  EXPECT_EQ(
      Must(store_->GetReport({IdMatch::Kind::kReport, "default", HexIdOf(2)})).time_unix_nanos(),
      flood.first_time);

  SweepAtMinute(*store_, 400, kMinute);
  EXPECT_THAT(Listed(), ElementsAre(3, 1));
  expect_totals();
}

TEST_P(StoreContract, RepeatsMoveWithTheirReport) {
  Sample flood = AtMinute(2, 130, 999, 5);
  const ContentId from = RecordOf(flood).pattern->id;
  Add({AtMinute(1, 10), flood, AtMinute(3, 20, 9, 2), AtMinute(4, 200, 4, 7)});
  Sample first = AtMinute(3, 20, 9, 2);
  flood.issues = first.issues = {0xb2};
  flood.split_from = first.split_from = 0xa1;
  EXPECT_EQ(Must(store_->MoveReports("default", from, {MoveOf(flood), MoveOf(first)},
                                     DescribeSample, kNoon)),
            1010);
  const v1::Issue left = Details(0xa1).issue(), moved = Details(0xb2).issue();
  EXPECT_EQ(left.reports(), 6);
  EXPECT_EQ(left.first_seen_unix_nanos(), kNoon + 7 * kMinute);
  EXPECT_EQ(moved.reports(), 1010);
  EXPECT_EQ(moved.first_seen_unix_nanos(), first.first_time);
  EXPECT_EQ(moved.last_seen_unix_nanos(), flood.time);
}

TEST_P(StoreContract, ARepeatAfterAResolveIsARegression) {
  Add({AtMinute(1, 0)});
  Must(store_->UpdateIssues({IssueNamed(0xa1)}, SetIssueStatus(v1::Issue::STATUS_RESOLVED, ""),
                            kNoon + 10 * kMinute));
  Add({AtMinute(2, 9, 5, 1)});
  EXPECT_EQ(Details(0xa1).issue().status(), v1::Issue::STATUS_RESOLVED);
  Add({AtMinute(3, 11, 5, 1)});
  EXPECT_EQ(Details(0xa1).issue().status(), v1::Issue::STATUS_REGRESSED);
}

TEST_P(StoreContract, AReportThatIsOnlyCountedCountsOnceAndNeedsAStoredExample) {
  const auto counted = [](int number, int minute) {
    Sample sample = AtMinute(number, minute);
    sample.counted_under = RecordOf(sample).pattern->id;
    if (number > 2) sample.stacks = {{number}};
    return sample;
  };
  EXPECT_THAT(Add({counted(1, 10), counted(2, 20), counted(2, 20)}),
              ElementsAre(kStored, kCounted, kDuplicate));
  Reopen();
  EXPECT_THAT(Add({counted(1, 10), AtMinute(2, 20), counted(3, 30)}),
              ElementsAre(kDuplicate, kDuplicate, kCounted));
  for (int round = 0; round < 3; ++round) {
    EXPECT_THAT(Listed(), ElementsAre(1));
    EXPECT_EQ(Details(0xa1).issue().reports(), 3);
    EXPECT_EQ(Details(0xa1).issue().last_seen_unix_nanos(), kNoon + 30 * kMinute);
    EXPECT_EQ(Details(0xa1).hosts(0).reports(), 3);
    EXPECT_EQ(CountMatches(*store_, SinceMinute(15)), 2);
    EXPECT_EQ(Must(store_->GetReport(IssueNamed(0xa1))).stacks(0).frames_size(), 2);
    SweepAtMinute(*store_, 400 + 100 * round, 0);
  }
  EXPECT_THAT(Add({counted(3, 30)}), ElementsAre(kDuplicate));
}

TEST_P(StoreContract, APostponedPatternIsListedUntilItIsReplaced) {
  const Sample stored{}, analysed{.issues = {0xb2}};
  PatternRecord postponed = *RecordOf(stored).pattern;
  postponed.is_postponed = true;
  WriteBatch batch = BatchOf({stored, {.number = 2, .issues = {0xc3}}}, "shop");
  batch.reports[0].pattern = std::make_shared<const PatternRecord>(postponed);
  Must(store_->Add(batch));
  Reopen();
  EXPECT_THAT(Must(store_->ProjectsWithPostponedPatterns()), ElementsAre("shop"));
  EXPECT_THAT(Must(store_->PostponedPatterns("shop", 0)),
              ElementsAre(testing::Field(&StoredPattern::id, postponed.id)));
  EXPECT_THAT(Must(store_->PostponedPatterns("shop", postponed.id)), IsEmpty());

  // Its issues change although its stacks and its upload version do not.
  EXPECT_EQ(Must(store_->ReplacePatterns("shop", {Regrouped(stored, analysed)}, 0)), 1);
  EXPECT_THAT(Must(store_->ProjectsWithPostponedPatterns()), IsEmpty());
  EXPECT_EQ(Issues("shop").issues_size(), 2);

  // A later failure does not take its issues away.
  postponed.uploads = 1;
  EXPECT_EQ(Must(store_->ReplacePatterns("shop", {postponed}, 0)), 0);
  EXPECT_THAT(Must(store_->OutdatedPatterns("shop", "", 1)), testing::SizeIs(1));
  EXPECT_EQ(Must(store_->PostponedPatterns("shop", 0)).at(0).issues.at(0).issue, 0xb2);
}

}  // namespace
}  // namespace treefall
