// The Store contract for counts, issue events and records.
#include <gmock/gmock.h>

#include <map>
#include <random>

#include "tests/storage/store_contract.h"

namespace treefall {
namespace {

using testing::ElementsAre;

TEST_P(StoreContract, CellsHoldEachMatchingReportOnce) {
  constexpr int64_t kSince = 5000 * kSecondNanos + 7, kUntil = 30'000 * kSecondNanos;
  std::mt19937_64 random(1);  // NOLINT(bugprone-random-generator-seed): a test repeats.
  std::vector<Sample> samples(600);
  for (int i = 0; i < std::ssize(samples); ++i) {
    samples[i] = {.number = i + 1,
                  .time = static_cast<int64_t>(random() % (40'000 * kSecondNanos)) + 1,
                  .issues = {0xa1 + random() % 3},
                  .host = std::to_string(random() % 4),
                  .release = std::to_string(random() % 2)};
  }
  Add(samples);
  const Selection range{"",
                        {{.field = FilterTerm::Field::kSince, .time_unix_nanos = kSince},
                         {.field = FilterTerm::Field::kUntil, .time_unix_nanos = kUntil}}};
  for (const bool is_ranged : {false, true}) {
    for (const Granularity granularity :
         {Granularity{}, Granularity{true}, Granularity{false, 300}, Granularity{false, 7200}}) {
      const auto name = [&](std::string_view release, std::string_view host, int64_t time) {
        return std::tuple(
            std::string(release), std::string(granularity.by_host ? host : ""),
            granularity.step_seconds > 0 ? time / kSecondNanos / granularity.step_seconds : 0);
      };
      std::map<decltype(name("", "", 0)), uint64_t> expected, found;
      for (const Sample& sample : samples) {
        if (is_ranged && (sample.time < kSince || sample.time >= kUntil)) continue;
        ++expected[name(sample.release, sample.host, sample.time)];
      }
      EXPECT_TRUE(store_
                      ->VisitCells(is_ranged ? range : Selection(), granularity,
                                   [&](const Cell& cell) {
                                     found[name(cell.release, cell.host, cell.seen.first)] +=
                                         cell.reports;
                                   })
                      .ok());
      EXPECT_EQ(found, expected) << is_ranged << granularity.by_host << granularity.step_seconds;
    }
  }
}

TEST_P(StoreContract, IssueEventsAndSettingsSurviveARestart) {
  Add({{1, 100}});
  const IssueEventPage start = Must(store_->IssueEventsAfter(""));
  EXPECT_TRUE(start.events.empty());
  ASSERT_TRUE(PutSetting(*store_, "cursor", "stale").ok());
  ASSERT_TRUE(PutSetting(*store_, "cursor", start.cursor).ok());
  Must(store_->UpdateIssues({IssueNamed(0xa1)}, SetIssueStatus(v1::Issue::STATUS_RESOLVED), 500));
  Add({{2, 600, {0xb2}}, {3, 601, {0xb2}}});
  Add({{4, 700}, {5, 701}});
  Reopen();

  const IssueEventPage page = Must(store_->IssueEventsAfter(Must(GetSetting(*store_, "cursor"))));
  EXPECT_THAT(
      page.events,
      ElementsAre(
          testing::FieldsAre(IssueEvent::Kind::kNew, "default", IssueNamed(0xb2).id),
          testing::FieldsAre(IssueEvent::Kind::kRegressed, "default", IssueNamed(0xa1).id)));
  EXPECT_TRUE(Must(store_->IssueEventsAfter(page.cursor)).events.empty());
  EXPECT_EQ(Must(GetSetting(*store_, "other")), "");
}

TEST_P(StoreContract, RecordsAreKeptApartByKindProjectAndKey) {
  const std::string large(100'000, '\0');
  for (const Record& record : std::vector<Record>{{{"note", "shop", "b"}, "old"},
                                                  {{"note", "shop", "b"}, large},
                                                  {{"note", "shop", "a\xff"}, ""},
                                                  {{"note", "shop", "c"}, "deleted"},
                                                  {{"note", "", "b"}, "global"},
                                                  {{"link", "shop", "b"}, "link"}}) {
    ASSERT_EQ(store_->PutRecord(record), absl::OkStatus());
  }
  for (const char* project : {"shop", "blog"})
    ASSERT_EQ(store_->DeleteRecord({"note", project, "c"}), absl::OkStatus());
  Reopen();
  const std::vector<Record> notes = Must(store_->ListRecords("note", "shop"));
  ASSERT_EQ(notes.size(), 2);
  EXPECT_EQ(notes[0].id.key, "a\xff");
  EXPECT_EQ(notes[1].value, large);
  EXPECT_EQ(Must(store_->GetRecord(notes[0].id)), "");
  EXPECT_EQ(Must(store_->GetRecord({"note", "", "b"})), "global");
  EXPECT_EQ(Must(store_->GetRecord({"link", "shop", "b"})), "link");
  EXPECT_EQ(Must(store_->GetRecord({"note", "blog", "b"})), std::nullopt);
  EXPECT_EQ(Must(store_->ListProjects()).back().name, "shop");
}

}  // namespace
}  // namespace treefall
