// The Store contract for retention and for deleting projects.
#include <gmock/gmock.h>

#include <atomic>
#include <random>
#include <thread>

#include "storage/model/time_ranges.h"
#include "tests/storage/store_contract.h"

namespace treefall {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;
using Field = FilterTerm::Field;

constexpr int64_t kDay = Retention::kDayNanos;
// Uploads are dated by the real clock, so this time must be later than any real time.
constexpr int64_t kNow = 80'000 * kDay;
constexpr uint64_t kCap = 1 << 20;

SweepResult Sweep(Store& store, const Retention& retention = {}, int64_t now = kNow) {
  SweepResult swept;
  EXPECT_EQ(store.Sweep(retention, now, swept), absl::OkStatus());
  return swept;
}

// Sweeps until every lease has ended and every job has been due.
void SweepOften(Store& store, const Retention& retention = {}) {
  for (int hours = 0; hours < 8; hours += 2) Sweep(store, retention, kNow + hours * 60 * kMinute);
}

Sample Aged(int number, int days, uint64_t issue = 0xa1) {
  const int64_t time = kNow - days * kDay + number;
  return {.number = number, .time = time, .issues = {issue}, .received = time};
}

std::string RandomBytes(size_t bytes) {
  static std::mt19937 random;  // NOLINT(bugprone-random-generator-seed): a test must repeat.
  std::string noise(bytes, ' ');
  for (char& c : noise) c = static_cast<char>(random());
  return noise;
}

// Returns reports that are a second apart, and about 2 KB each.
std::vector<Sample> LargeSamples(int first, int count, uint64_t issue) {
  std::vector<Sample> samples;
  for (int number = first; number < first + count; ++number) {
    Sample& sample = samples.emplace_back(Aged(number, 1, issue));
    sample.time += number * kSecondNanos;
    sample.route = RandomBytes(2000);
  }
  return samples;
}

std::vector<Sample> OneOffSamples(int first, int count) {
  std::vector<Sample> samples = LargeSamples(first, count, 0);
  for (Sample& sample : samples) sample.issues = {static_cast<uint64_t>(sample.number)};
  return samples;
}

v1::Source SourceOf(char name, size_t bytes = 10) {
  v1::Source source;
  source.set_hash(std::string(16, name));
  source.set_text(RandomBytes(bytes));
  return source;
}

void Upload(Store& store, const std::string& release, const v1::Source& chunk) {
  Must(store.Add({"default", {&chunk}}));
  v1::UploadRequest request;
  request.set_release(release);
  request.add_files()->add_chunks(chunk.hash());
  ASSERT_EQ(store.AddUploads("default", request), absl::OkStatus());
}

bool Has(Store& store, const v1::Source& source) {
  return !Must(store.GetSources("default", {source.hash()})).empty();
}

TEST_P(StoreContract, ExpiryKeepsEachIssuesFirstAndNewestReportAndAllCounts) {
  std::vector<Sample> samples = {Aged(1, 99), Aged(2, 98),       Aged(3, 97),
                                 Aged(4, 96), Aged(5, 95, 0xb2), Aged(6, 94, 0xb2),
                                 Aged(7, 93), Aged(8, 89, 0xb2), Aged(9, 88, 0xb2)};
  for (Sample& sample : samples) {
    sample.release = std::to_string(sample.number / 2);
    sample.stacks = {{1, sample.number}};
    sample.host = sample.number % 2 == 0 ? "even" : "odd";
  }
  Add(samples);
  const std::string first = Details(0xa1).DebugString(), second = Details(0xb2).DebugString();
  EXPECT_EQ(Sweep(*store_).expired_reports, 4);
  EXPECT_THAT(Listed(), ElementsAre(9, 8, 7, 5, 1));
  EXPECT_EQ(Details(0xa1).DebugString(), first);
  EXPECT_EQ(Details(0xb2).DebugString(), second);
  EXPECT_EQ(Must(store_->Count({}, {Facet::Kind::kHour})).by_value.size(), 9);
  const Filter days = {{.field = Field::kSince, .time_unix_nanos = kNow - 98 * kDay - kMinute},
                       {.field = Field::kUntil, .time_unix_nanos = kNow - 96 * kDay - kMinute}};
  EXPECT_EQ(Must(store_->Count({"", days}, {Facet::Kind::kType})).reports, 2);
  EXPECT_EQ(Must(store_->ListIssues({"", days}, {}, {10}, kNow)).issues_size(), 1);

  // A pattern that was removed comes back with its stacks.
  samples[2].number = 10;
  samples[2].time = kNow;
  Add({samples[2]});
  EXPECT_EQ(Must(store_->GetReport(IssueNamed(0xa1))).stacks(0).frames(1).line(), 3);
  EXPECT_EQ(Details(0xa1).issue().reports(), 6);
}

TEST_P(StoreContract, ExpiryUsesArrivalTimeWhateverTheSendersClockSays) {
  std::vector<Sample> samples = {Aged(1, 99), Aged(2, 99), Aged(3, 1), Aged(4, 1)};
  samples[0].time = 1;
  samples[1].time = kNow - 1;
  samples[2].time = 2;
  samples[3].time = kNow;
  Add(samples);
  Sweep(*store_);
  EXPECT_THAT(Listed(), ElementsAre(4, 3, 1));
}

TEST_P(StoreContract, AClockOfYearsAgoDoesNotMakeAReportItsIssuesFirst) {
  std::vector<Sample> samples = {Aged(1, 99), Aged(2, 98), Aged(3, 97), Aged(4, 96)};
  samples[1].time = samples[2].time = 1;
  samples[2].release = "other";
  Add(samples);
  Sweep(*store_);
  EXPECT_THAT(Listed(), ElementsAre(4, 1));
}

TEST_P(StoreContract, RemovedReportsStillCountByShapeAndByAHostsHour) {
  std::vector<Sample> samples;
  for (int number = 1; number <= 60; ++number) {
    Sample& sample = samples.emplace_back(Aged(number, 99));
    sample.message = std::string(number, 'z');
    sample.stacks = {{number % 3}};
    sample.host = number % 2 == 0 ? "even" : "odd";
  }
  samples.front().release = samples.back().release = "kept";
  Add(samples);
  EXPECT_EQ(Sweep(*store_).expired_reports, 58);
  const v1::GetIssueResponse details = Details(0xa1);
  uint64_t shaped = 0;
  for (const v1::MessageShape& shape : details.issue().message_shapes()) shaped += shape.reports();
  EXPECT_EQ(shaped, 60);
  const Filter even = {{.field = Field::kHost, .value = "even"}};
  EXPECT_EQ(Must(store_->Count({"", even}, {Facet::Kind::kHour})).reports, 30);
}

TEST_P(StoreContract, TheCapDownsamplesTheLargestIssueAndTheFileShrinks) {
  Add(LargeSamples(1, 30, 0xb2));
  Add(LargeSamples(1000, 3000, 0xa1));
  Add(LargeSamples(5000, 30, 0xc3), "shop");
  ASSERT_GT(store_->Load().bytes, 5 * kCap);
  const SweepResult swept = Sweep(*store_, {.max_bytes = kCap});
  EXPECT_LE(store_->Load().bytes, kCap);
  const std::vector<int> left = Listed();
  EXPECT_EQ(left.size(), 3060 - swept.downsampled_reports);
  EXPECT_EQ(std::ranges::count_if(left, [](int n) { return n < 1000 || n >= 5000; }), 60);
  EXPECT_THAT(left, testing::IsSupersetOf({1000, 3998, 3999}));
  EXPECT_EQ(Details(0xa1).issue().reports(), 3000);

  // The removed ones are still counted, to the minute.
  const Filter later = {{.field = Field::kSince, .time_unix_nanos = kNow - kDay + 20 * kMinute}};
  EXPECT_EQ(Must(store_->Count({"default", later}, {Facet::Kind::kRelease})).reports, 2800);
}

TEST_P(StoreContract, AFloodOfNewPathsIsDownsampledBeforeASmallIssue) {
  Add(LargeSamples(1, 20, 0xb2));
  std::vector<Sample> flood;
  for (int number = 1000; number < 2500; ++number) {
    const std::string lines = RandomBytes(300);
    flood.emplace_back(Aged(number, 0)).stacks = {{lines.begin(), lines.end()}};
  }
  Add(flood);
  ASSERT_GT(store_->Load().bytes, kCap);
  Sweep(*store_, {.max_bytes = kCap});
  EXPECT_LE(store_->Load().bytes, kCap);
  EXPECT_GT(store_->Load().bytes, kCap / 2);
  EXPECT_EQ(std::ranges::count_if(Listed(), [](int n) { return n < 1000; }), 20);
  EXPECT_EQ(Details(0xa1).issue().reports(), 1500);
}

TEST_P(StoreContract, AFloodOfHostsCostsNoIssueAndNoCount) {
  Add(LargeSamples(1, 20, 0xb2));
  std::vector<Sample> flood;
  for (int number = 1000; number < 13'000; ++number) {
    flood.emplace_back(Aged(number, 0)).host = "pod-" + std::to_string(number) + RandomBytes(40);
  }
  Add(flood);
  EXPECT_EQ(Sweep(*store_, {.max_bytes = kCap}).issues, 0);
  EXPECT_LE(store_->Load().bytes, kCap);
  EXPECT_EQ(Must(store_->Count({}, {Facet::Kind::kHost})).reports, 12'020);
  const Filter first = {{.field = Field::kHost, .value = flood[0].host}};
  EXPECT_THAT(Listed({"", first}), ElementsAre(1000));
}

TEST_P(StoreContract, NeitherUploadsOfSmallFilesNorCountsOfLossesCostAnIssue) {
  Add(LargeSamples(1, 20, 0xb2));
  v1::UploadRequest request;
  for (int file = 0; file < 500; ++file) request.add_files()->set_path(RandomBytes(40));
  for (int release = 0; release < 40; ++release) {
    request.set_release(std::to_string(release));
    ASSERT_EQ(store_->AddUploads("default", request), absl::OkStatus());
  }
  std::vector<v1::Loss> losses(1000);
  WriteBatch batch{"default"};
  for (v1::Loss& loss : losses) {
    loss.set_counter(batch.losses.size());
    loss.set_total(2);
    loss.set_host(RandomBytes(2000));
    batch.losses.push_back(&loss);
  }
  Must(store_->Add(batch));
  Sweep(*store_, {.max_age_nanos = 0, .max_bytes = kCap});
  EXPECT_LE(store_->Load().bytes, kCap);
  EXPECT_EQ(Listed().size(), 20);
  EXPECT_EQ(Issues("default").dropped_reports(), 2000);
}

TEST_P(StoreContract, AsALastResortTheOldestIssuesOfTheLargestProjectAreRemoved) {
  Add(LargeSamples(1, 2, 0xb2), "shop");
  Add(OneOffSamples(1000, 1500));
  const std::string cursor = Must(store_->IssueEventsAfter("")).cursor;
  const SweepResult swept = Sweep(*store_, {.max_bytes = kCap});
  EXPECT_LE(store_->Load().bytes, kCap);
  EXPECT_THAT(Listed({"shop"}), ElementsAre(2, 1));
  EXPECT_EQ(Listed({"default"}).front(), 2499);
  EXPECT_EQ(Issues("default").issues_size(), 1500 - swept.issues);
  EXPECT_GT(Issues("default").issues_size(), 50);
  Add({Aged(9000, 0, 0xfffff)});
  EXPECT_EQ(Must(store_->IssueEventsAfter(cursor)).events.size(), 1);
}

TEST_P(StoreContract, TheIdsOfCountedReportsDisplaceNoStoredReport) {
  const Retention retention{.max_age_nanos = 0, .max_bytes = kCap};
  Add(LargeSamples(1, 50, 0xa1));
  Sweep(*store_, retention);
  std::vector<Sample> counted(40'000, Aged(0, 0));
  const ContentId pattern = RecordOf(counted.front()).pattern->id;
  for (int number = 100; Sample& sample : counted) {
    sample.number = number++;
    sample.counted_under = pattern;
  }
  Add(counted);
  EXPECT_EQ(Sweep(*store_, retention).downsampled_reports, 0);
  EXPECT_GE(Listed().size(), 50);
  EXPECT_LE(store_->Load().bytes, kCap);
}

TEST_P(StoreContract, TheCapTakesNothingFromAQuietProjectWhateverAnotherStores) {
  std::vector<Sample> quiet;
  for (int number = 1; number <= 300; ++number)
    quiet.push_back(Aged(number, 2, 0xb00 + number % 30));
  Add(quiet, "shop");
  const Retention retention{.max_age_nanos = 0, .max_bytes = kCap};
  const auto expect_quiet_is_whole = [&](const char* flood) {
    SCOPED_TRACE(flood);
    const SweepResult swept = Sweep(*store_, retention);
    EXPECT_GT(swept.issues + swept.uploads.size(), 0);
    EXPECT_EQ(Listed({"shop"}).size(), 300);
  };
  Add(OneOffSamples(10'000, 1000));
  expect_quiet_is_whole("one-off fingerprints");

  // There are fewer of these issues than the quiet project has.
  std::vector<Sample> large = OneOffSamples(20'000, 20);
  for (Sample& sample : large) sample.route = RandomBytes(100'000);
  Add(large, "large");
  expect_quiet_is_whole("large reports");

  for (char release = 'a'; release < 'k'; ++release)
    Upload(*store_, std::string(1, release), SourceOf(release, kCap / 8));
  expect_quiet_is_whole("uploads");
  SweepOften(*store_, retention);
  EXPECT_EQ(Listed({"shop"}).size(), 300);
  EXPECT_LE(store_->Load().bytes, kCap);
}

TEST_P(StoreContract, AFloodOfOneOffIssuesCostsNoTriageAndNoReportOfARealIssue) {
  Add({Aged(1, 2, 0xb2)});
  Must(store_->UpdateIssues({IssueNamed(0xb2)}, SetIssueStatus(v1::Issue::STATUS_RESOLVED), kNow));
  Add(LargeSamples(2, 20, 0xc3));
  Add(OneOffSamples(1000, 1500));
  EXPECT_GT(Sweep(*store_, {.max_bytes = kCap}).issues, 0);
  EXPECT_LE(store_->Load().bytes, kCap);
  EXPECT_EQ(Details(0xb2).issue().status(), v1::Issue::STATUS_RESOLVED);
  EXPECT_EQ(std::ranges::count_if(Listed(), [](int n) { return n < 1000; }), 21);
}

TEST_P(StoreContract, ARemovedIdIsADuplicateForTheResendWindow) {
  const Retention retention{.max_age_nanos = kDay, .resend_window_nanos = 5 * kDay};
  Add({Aged(1, 4), Aged(2, 3), Aged(3, 2)});
  Sweep(*store_, retention);
  Reopen();
  EXPECT_THAT(Add({Aged(2, 3)}), ElementsAre(Store::Added::kDuplicate));
  EXPECT_THAT(Add({Aged(2, 3)}, "shop"), ElementsAre(Store::Added::kStored));
  Sweep(*store_, retention, kNow + 3 * kDay);
  EXPECT_THAT(Add({Aged(2, 3)}), ElementsAre(Store::Added::kStored));
}

TEST_P(StoreContract, AnUnusedSourceIsRemovedOnlyAfterItsLeaseEnds) {
  const v1::Source source = SourceOf('s');
  Must(store_->Add({"default", {&source}}));
  for (int hours = 0; hours < 8; hours += 2) {
    EXPECT_THAT(Must(store_->MissingSources("default", {source.hash()})), IsEmpty());
    Sweep(*store_, {}, kNow + hours * 60 * kMinute);
  }
  SweepOften(*store_);
  EXPECT_FALSE(Has(*store_, source));
}

TEST_P(StoreContract, ASourceThatWasFoundIsMissingOnceItHasGone) {
  const v1::Source source = SourceOf('s');
  const auto is_missing = [&] {
    return !Must(store_->MissingSources("shop", {source.hash()})).empty();
  };
  for (const bool with_project : {true, false}) {
    Must(store_->Add({"shop", {&source}}));
    EXPECT_FALSE(is_missing());
    if (with_project) {
      ASSERT_EQ(store_->DeleteProject("shop"), absl::OkStatus());
    } else {
      SweepOften(*store_);
    }
    EXPECT_TRUE(is_missing());
  }
}

TEST_P(StoreContract, OldUploadsStayOnlyWhileAReportHasTheirRelease) {
  const v1::Source used = SourceOf('u'), unused = SourceOf('n');
  Upload(*store_, "1.0", used);
  Upload(*store_, "2.0", unused);
  Add({{.release = "1.0"}});
  SweepOften(*store_, {.max_age_nanos = 0});
  EXPECT_TRUE(Has(*store_, unused));
  SweepOften(*store_);
  EXPECT_TRUE(Has(*store_, used));
  EXPECT_FALSE(Has(*store_, unused));
  EXPECT_THAT(Must(store_->GetUploads("default", "2.0")).files, IsEmpty());
}

TEST_P(StoreContract, UploadsOverHalfTheCapGoBeforeAnyReport) {
  Add(LargeSamples(1, 50, 0xa1));
  Upload(*store_, "1.0", SourceOf('u', 2 * kCap));
  const Retention retention{.max_age_nanos = 0, .max_bytes = kCap};
  EXPECT_EQ(Sweep(*store_, retention).uploads.at(0).name, "1.0");
  SweepOften(*store_, retention);
  EXPECT_EQ(Listed().size(), 50);
  EXPECT_LE(store_->Load().bytes, kCap);
}

TEST_P(StoreContract, AStackThatReturnsWhileItIsCollectedIsWhole) {
  Add({Aged(1, 99), {.number = 2, .time = kNow + kDay, .received = 1}});
  const int end = store_->IsShared() ? 100 : 400;
  std::atomic<bool> is_done = false;
  std::jthread sweeper([&] {
    for (int turn = 0; !is_done; ++turn) Sweep(*store_, {}, kNow + turn % 2 * kDay);
  });
  for (int number = 10; number < end; ++number) {
    // The next sweep removes the first report, whose frames become garbage just as the second
    // report reuses them.
    Sample sample = Aged(2 * number, 98);
    sample.stacks = {{number, 1, 2, 3}};
    Add({sample});
    std::this_thread::sleep_for(std::chrono::microseconds(number % 40 * 100));
    sample.number += 1;
    sample.issues = {static_cast<uint64_t>(1000 + number)};
    Add({sample});
  }
  is_done = true;
  sweeper.join();
  for (int number = 10; number < end; ++number) {
    EXPECT_EQ(Must(store_->GetReport(IssueNamed(1000 + number))).stacks(0).frames_size(), 4);
  }
}

TEST_P(StoreContract, ADeletedProjectIsGoneWithItsRecordsAndItsNumber) {
  Add({{1}}, "blog");
  for (const char* project : {"shop", "blog", ""})
    ASSERT_EQ(store_->PutRecord({{"note", project, "key"}, "text"}), absl::OkStatus());
  Add({{2}}, "shop");
  const int64_t number = Must(store_->ListProjects()).back().number;
  EXPECT_EQ(Must(store_->ProjectName(number)), "shop");
  EXPECT_EQ(Must(store_->ListRecords("note", "shop")).size(), 1);
  ASSERT_EQ(store_->DeleteProject("shop"), absl::OkStatus());
  EXPECT_TRUE(absl::IsNotFound(store_->DeleteProject("shop")));
  Reopen();
  for (const char* project : {"blog", ""})
    EXPECT_EQ(Must(store_->GetRecord({"note", project, "key"})), "text");
  EXPECT_THAT(Listed(), ElementsAre(1));
  EXPECT_THAT(Add({{2}}, "shop"), ElementsAre(Store::Added::kStored));
  EXPECT_EQ(Issues("shop").issues(0).reports(), 1);
  EXPECT_TRUE(Must(store_->ListRecords("note", "shop")).empty());
  EXPECT_EQ(Must(store_->ProjectName(number)), "");
}

}  // namespace
}  // namespace treefall
