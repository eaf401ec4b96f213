// The Store contract for writing reports and reading them back.
#include "tests/storage/store_contract.h"

#include <gmock/gmock.h>

#include <algorithm>
#include <atomic>
#include <map>
#include <random>
#include <thread>

namespace treefall {

using testing::ElementsAre;
using testing::IsEmpty;
using enum Store::Added;
using enum IdMatch::Kind;

std::vector<int> StoreContract::Listed(const Selection& selection, Paging paging) {
  std::vector<int> numbers;
  do {
    const v1::ListReportsResponse page = Must(store_->ListReports(selection, paging));
    EXPECT_LE(page.reports().size(), paging.size);
    for (const v1::ReportSummary& report : page.reports()) {
      numbers.push_back(std::stoi(absl::BytesToHexString(report.id()), nullptr, 16));
    }
    paging.page = page.next_page();
  } while (!paging.page.empty());
  return numbers;
}

namespace {

TEST_P(StoreContract, AReportComesBackWholeAfterARestart) {
  const std::string message = std::string("a\0b\xff'; --", 8) + std::string(500, 'x');
  const std::vector<std::vector<int>> stacks = {{1, 2, 2, 3}, {}, {1, 2, 4}, {1}};
  Add({{.issues = {0xb2, 0xf0000000000000a1}, .message = message, .stacks = stacks}});
  Reopen();

  const v1::Report report = Must(store_->GetReport({kReport, "default", HexIdOf(1)}));
  EXPECT_EQ(absl::BytesToHexString(report.id()), HexIdOf(1));
  EXPECT_EQ(report.project(), "default");
  EXPECT_EQ(report.time_unix_nanos(), 1000);
  EXPECT_EQ(report.received_unix_nanos(), 77);
  EXPECT_EQ(report.pid(), 4711);
  EXPECT_EQ(report.origin().host(), "web-1");
  EXPECT_EQ(report.exceptions(0).type(), "KeyError");
  EXPECT_EQ(report.exceptions(0).message(), message);
  EXPECT_THAT(report.issues(), ElementsAre("00000000000000b2", "f0000000000000a1"));
  std::vector<std::vector<int>> lines;
  for (const v1::Stack& stack : report.stacks()) {
    lines.emplace_back();
    for (const v1::Frame& frame : stack.frames()) {
      lines.back().push_back(frame.line());
      EXPECT_EQ(frame.function(), "total");
    }
  }
  EXPECT_EQ(lines, stacks);

  const v1::ReportSummary summary = Must(store_->ListReports({}, {})).reports(0);
  EXPECT_EQ(summary.message(), message);
  EXPECT_EQ(summary.origin().host(), "web-1");
  EXPECT_THAT(summary.issues(), testing::ElementsAreArray(report.issues()));
}

TEST_P(StoreContract, AResentIdChangesNothing) {
  EXPECT_THAT(Add({{1}, {2}, {1, 5000, {0xb2}}}), ElementsAre(kStored, kStored, kDuplicate));
  Reopen();
  EXPECT_THAT(Add({{2, 9000}, {3}}), ElementsAre(kDuplicate, kStored));
  EXPECT_THAT(Listed(), ElementsAre(3, 2, 1));
  ASSERT_EQ(Issues().issues_size(), 1);
  EXPECT_EQ(Issues().issues(0).reports(), 3);
  EXPECT_EQ(Issues().issues(0).last_seen_unix_nanos(), 1000);
}

TEST_P(StoreContract, IdsSentByManyThreadsAtOnceAreStoredOnce) {
  constexpr int kReports = 60;
  std::atomic<int> stored = 0;
  std::vector<std::jthread> senders(8);
  for (std::jthread& sender : senders) {
    sender = std::jthread([&] {
      for (int number = 1; number <= kReports; number += 2) {
        stored += std::ranges::count(Add({{number}, {number + 1}}), kStored);
        EXPECT_GE(Issues().issues(0).reports(), number + 1);
      }
    });
  }
  senders.clear();
  EXPECT_EQ(stored, kReports);
  EXPECT_EQ(Listed().size(), kReports);
  EXPECT_EQ(Issues().issues(0).reports(), kReports);
}

TEST_P(StoreContract, AnIssueShowsItsNewestReportWhateverTheOrderOfArrival) {
  Add({{1, 500, {0xa1}, "middle", {{1}}}});
  Add({{2, 900, {0xa1}, "newest"}, {3, 700, {0xa1}, "late"}});
  Add({{4, 100, {0xa1}, "oldest", {{4}}}});
  v1::Issue issue = Issues().issues(0);
  issue.clear_key();
  issue.clear_message_shapes();
  issue.clear_activity();
  EXPECT_EQ(issue.ShortDebugString(),
            R"(id: "00000000000000a1" project: "default" type: "KeyError" message: "newest" )"
            R"(file: "cart.py" function: "total" line: 2 status: STATUS_OPEN reports: 4 )"
            "first_seen_unix_nanos: 100 last_seen_unix_nanos: 900");
  const v1::Report newest = Must(store_->GetReport({kIssue, "default", issue.id()}));
  EXPECT_EQ(newest.exceptions(0).message(), "newest");
}

TEST_P(StoreContract, ProjectsShareNothing) {
  v1::Source source;
  source.set_hash("0123456789abcdef");
  source.set_text(std::string(5000, 'x'));
  WriteBatch batch = BatchOf({{1}}, "shop");
  batch.sources = {&source, &source};
  Must(store_->Add(batch));
  EXPECT_THAT(Add({{1}, {2}}, "mail"), ElementsAre(kStored, kStored));

  EXPECT_THAT(Listed({"shop"}), ElementsAre(1));
  EXPECT_THAT(Listed({"unknown"}), IsEmpty());
  EXPECT_EQ(Issues("shop").issues(0).reports(), 1);
  EXPECT_EQ(Issues().issues_size(), 2);
  EXPECT_EQ(Must(store_->GetReport({kReport, "mail", HexIdOf(1)})).stacks(0).frames(0).function(),
            "total");
  EXPECT_TRUE(absl::IsNotFound(store_->GetReport({kReport, "shop", HexIdOf(2)}).status()));
  EXPECT_THAT(Must(store_->MissingSources("shop", {"b", source.hash(), "a"})),
              ElementsAre("b", "a"));
  EXPECT_THAT(Must(store_->MissingSources("mail", {source.hash()})), ElementsAre(source.hash()));
  EXPECT_EQ(Must(store_->GetSources("shop", {"a", source.hash()})).at(0).text(), source.text());
  EXPECT_THAT(Must(store_->GetSources("mail", {source.hash()})), IsEmpty());
}

TEST_P(StoreContract, ALossCounterKeepsItsLargestTotal) {
  const auto lose = [&](const char* project, uint64_t counter, uint64_t total) {
    v1::Loss loss;
    loss.set_counter(counter);
    loss.set_total(total);
    Must(store_->Add({.project = project, .losses = {&loss}}));
  };
  for (const int total : {5, 7, 7, 6}) lose("shop", 1, total);
  lose("shop", 2, 10);
  lose("mail", 1, 100);
  EXPECT_EQ(Issues("shop").dropped_reports(), 17);
  EXPECT_EQ(Issues().dropped_reports(), 117);
  for (const int counter : {3, 4, 5}) lose("mail", counter, UINT64_MAX);
  EXPECT_EQ(Issues().dropped_reports(), UINT64_MAX);
}

TEST_P(StoreContract, FindsIdsByAnyPrefix) {
  Add({{0x10, 1, {0xabc0000000000000}}, {0x1f, 1, {0xabcfffffffffffff}}, {0x20, 1, {0xabd}}});
  Add({{0x10, 1, {0xe}}}, "shop");
  const auto find = [&](const char* project, const std::string& prefix, size_t limit = 10) {
    std::vector<std::string> found;
    for (const IdMatch& match : Must(store_->FindIds(project, prefix, limit))) {
      found.push_back(match.project + (match.kind == kIssue ? " issue " : " report ") + match.id);
    }
    return found;
  };
  EXPECT_THAT(find("", "abc"),
              ElementsAre("default issue abc0000000000000", "default issue abcfffffffffffff"));
  EXPECT_THAT(find("default", HexIdOf(0x10).substr(0, 31)),
              ElementsAre("default report " + HexIdOf(0x10), "default report " + HexIdOf(0x1f)));
  EXPECT_THAT(find("", HexIdOf(0x10)),
              ElementsAre("default report " + HexIdOf(0x10), "shop report " + HexIdOf(0x10)));
  EXPECT_EQ(find("", "0", 1).size(), 2);
  EXPECT_THAT(find("shop", "abc"), IsEmpty());
}

TEST_P(StoreContract, APageIsNotShiftedByNewReports) {
  Add({{1, 10}, {2, 20}, {3, INT64_MAX}, {4, INT64_MIN}});
  const std::string next = Must(store_->ListReports({}, {2})).next_page();
  Add({{5, 40}});
  EXPECT_EQ(Must(store_->ListReports({}, {2, next})).reports(0).time_unix_nanos(), 10);
  EXPECT_THAT(Listed({}, {1}), ElementsAre(3, 5, 2, 1, 4));
  EXPECT_TRUE(absl::IsInvalidArgument(store_->ListReports({}, {2, "junk"}).status()));
}

TEST_P(StoreContract, APageOfLargeRowsStillFitsADefaultGrpcClient) {
  std::vector<Sample> samples;
  for (int number = 1; number <= 60; ++number) {
    samples.push_back({.number = number, .message = std::string(100'000, 'x')});
  }
  Add(samples);
  EXPECT_LT(Must(store_->ListReports({}, {1000})).ByteSizeLong(), 4 << 20);
  EXPECT_EQ(Listed().size(), 60);
}

TEST_P(StoreContract, ARandomHistoryAgreesWithAModel) {
  std::mt19937 random(2);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  std::vector<Sample> arrived;
  std::map<std::string, std::vector<int64_t>> times_of_issue;
  for (int request = 0; request < 80; ++request) {
    const int project = static_cast<int>(random() % 3);
    std::vector<Sample> samples(1 + random() % 5);
    std::vector<Store::Added> expected;
    for (Sample& sample : samples) {
      sample.number = 1000 * project + static_cast<int>(random() % 80);
      sample.time = static_cast<int64_t>(random() % 40) - 10;
      sample.issues = {100 * project + random() % 5, 100 * project + 5 + random() % 5};
      const bool known = std::ranges::count(arrived, sample.number, &Sample::number) > 0;
      expected.push_back(known ? kDuplicate : kStored);
      if (known) continue;
      arrived.push_back(sample);
      for (const uint64_t id : sample.issues)
        times_of_issue[IssueIdText(id)].push_back(sample.time);
    }
    ASSERT_EQ(Add(samples, "p" + std::to_string(project)), expected);
  }

  std::multimap<int64_t, int> by_time;  // Equal times stay in the order of arrival.
  for (const Sample& sample : arrived) by_time.emplace(sample.time, sample.number);
  std::vector<int> newest_first;
  for (const auto& [time, number] : by_time) newest_first.insert(newest_first.begin(), number);
  EXPECT_EQ(Listed({}, {7}), newest_first);

  int64_t before = INT64_MAX;
  Paging paging{4};
  do {
    const v1::ListIssuesResponse page = Issues("", paging);
    for (const v1::Issue& issue : page.issues()) {
      const std::vector<int64_t> times = times_of_issue.at(issue.id());
      times_of_issue.erase(issue.id());
      EXPECT_EQ(issue.reports(), times.size());
      EXPECT_EQ(issue.first_seen_unix_nanos(), std::ranges::min(times));
      EXPECT_EQ(issue.last_seen_unix_nanos(), std::ranges::max(times));
      EXPECT_GE(std::exchange(before, issue.last_seen_unix_nanos()), issue.last_seen_unix_nanos());
    }
    paging.page = page.next_page();
  } while (!paging.page.empty());
  EXPECT_THAT(times_of_issue, IsEmpty());
}

}  // namespace
}  // namespace treefall
