// The Store contract for queries. Most tests compare the store with a simple model.
#include <gmock/gmock.h>

#include <algorithm>
#include <map>
#include <random>
#include <set>

#include "absl/strings/match.h"
#include "storage/model/cancellation.h"
#include "storage/model/time_ranges.h"
#include "tests/storage/store_contract.h"

namespace treefall {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;
using Field = FilterTerm::Field;

constexpr uint64_t kIgnored = 2;

class RandomValues {
 public:
  int Below(int bound) { return static_cast<int>(random_() % bound); }
  std::string Of(const std::vector<std::string>& values) {
    return values[random_() % values.size()];
  }
  std::string Word() { return Of({"disk", "dish", "full", "lost", "total", "7", "71", "x9"}); }
  std::string Host() { return Of({"web-1", "web-2", "db", ""}); }
  std::string Release() { return Of({"1.4", "1.5", ""}); }
  std::string Route() { return Of({"/cart", "/pay", ""}); }

  FilterTerm Term() {
    const std::pair<Field, std::string> choices[] = {
        {Field::kText, Word()},
        {Field::kText, Word() + " " + Word()},
        {Field::kHost, Host()},
        {Field::kRelease, Release()},
        {Field::kTag, Route()},
        {Field::kIssue, IssueIdText(1 + Below(4))},
        {Field::kStatus, Of({"open", "ignored"})},
        {Field::kSince, ""},
        {Field::kUntil, ""},
    };
    const auto& [field, value] = choices[Below(std::ssize(choices))];
    FilterTerm term{field, Below(4) == 0, value, field == Field::kTag ? "route" : ""};
    term.time_unix_nanos = Below(300) * kMinute;
    term.prefix = (field == Field::kText || field == Field::kHost || field == Field::kTag) &&
                  value.size() > 2 && !value.ends_with(" 7") && Below(3) == 0;
    if (term.prefix) term.value.pop_back();
    return term;
  }

 private:
  std::mt19937 random_{4};  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
};

bool Matches(const FilterTerm& term, const Sample& sample, const std::vector<uint64_t>& issues) {
  const auto is = [&](const std::string& value) {
    return term.prefix ? value.starts_with(term.value) : value == term.value;
  };
  switch (term.field) {
    case Field::kText:
      return absl::StrContains(" " + sample.message + " | total ",
                               " " + term.value + (term.prefix ? "" : " "));
    case Field::kHost:
      return is(sample.host);
    case Field::kRelease:
      return is(sample.release);
    case Field::kTag:
      return is(sample.route);
    case Field::kSince:
      return sample.time >= term.time_unix_nanos;
    case Field::kUntil:
      return sample.time < term.time_unix_nanos;
    default:
      return std::ranges::any_of(issues, [&](uint64_t issue) {
        return is(IssueIdText(issue)) || is(issue == kIgnored ? "ignored" : "open");
      });
  }
}

bool Matches(const Filter& filter, const Sample& sample, const std::vector<uint64_t>& issues) {
  return std::ranges::all_of(filter, [&](const FilterTerm& term) {
    if (term.negated || term.field == Field::kText || term.field >= Field::kSince) {
      return Matches(term, sample, issues) != term.negated;
    }
    return std::ranges::any_of(filter, [&](const FilterTerm& other) {
      return other.field == term.field && !other.negated && Matches(other, sample, issues);
    });
  });
}

std::vector<int> NumbersIn(const v1::TailResponse& response) {
  std::vector<int> numbers;
  for (const v1::ReportSummary& report : response.reports()) {
    numbers.push_back(std::stoi(absl::BytesToHexString(report.id()), nullptr, 16));
  }
  return numbers;
}

TEST_P(StoreContract, RandomFiltersAgreeWithAModel) {
  RandomValues random;
  const std::string start = Must(store_->ReportsAfter({}, "", 0)).cursor();
  std::vector<Sample> all;
  for (bool has_swept = false; all.size() < 300;) {
    std::vector<Sample> batch(1 + random.Below(12));
    for (Sample& sample : batch) {
      const int number = static_cast<int>(all.size()) + 1;
      sample = {number,
                (number - random.Below(20)) * kMinute,
                {1 + random.Below(3) * 1UL},
                random.Word() + " " + random.Word(),
                {{1 + random.Below(2)}},
                random.Host(),
                random.Release(),
                random.Route()};
      if (random.Below(4) == 0) sample.issues.push_back(4);
      all.push_back(sample);
    }
    Add(batch);
    // A store may count the reports from before a sweep differently from later ones.
    if (SweepResult swept; all.size() >= 200 && !std::exchange(has_swept, true)) {
      ASSERT_EQ(store_->Sweep({0, 0}, 100 * kMinute + 2 * Retention::kDayNanos, swept),
                absl::OkStatus());
    }
  }
  Must(store_->UpdateIssues({IssueNamed(kIgnored)}, SetIssueStatus(v1::Issue::STATUS_IGNORED), 0));

  for (int round = 0; round < (store_->IsShared() ? 40 : 400); ++round) {
    SCOPED_TRACE(round);
    Selection selection;
    for (int terms = random.Below(4); terms > 0; --terms) selection.filter.push_back(random.Term());
    std::vector<int> arrived;
    std::set<std::string> issues;
    std::map<Facet::Kind, absl::flat_hash_map<std::string, uint64_t>> counts;
    for (const Sample& sample : all) {
      for (const uint64_t issue : sample.issues) {
        if (Matches(selection.filter, sample, {issue})) issues.insert(IssueIdText(issue));
      }
      if (!Matches(selection.filter, sample, sample.issues)) continue;
      arrived.push_back(sample.number);
      ++counts[Facet::Kind::kHost][sample.host];
      ++counts[Facet::Kind::kRelease][sample.release];
      ++counts[Facet::Kind::kTag][sample.route];
      ++counts[Facet::Kind::kHour][std::to_string(HourOf(sample.time))];
      for (const uint64_t issue : sample.issues) ++counts[Facet::Kind::kIssue][IssueIdText(issue)];
    }
    std::vector<int> tailed;
    for (std::string cursor = start, last; cursor != last;) {
      const v1::TailResponse batch = Must(store_->ReportsAfter(selection, cursor, 0));
      std::ranges::copy(NumbersIn(batch), std::back_inserter(tailed));
      last = std::exchange(cursor, batch.cursor());
      if (tailed.size() >= arrived.size()) break;
    }
    ASSERT_EQ(tailed, arrived);
    for (const auto& [kind, expected] : counts) {
      const FacetCounts found = Must(store_->Count(selection, {kind, "route"}));
      ASSERT_EQ(found.by_value, expected);
      ASSERT_EQ(found.reports, arrived.size());
    }
    std::ranges::sort(arrived, {}, [&](int n) { return std::pair(all[n - 1].time, n); });
    ASSERT_EQ(Listed(selection, {17, "", /*reverse=*/true}), arrived);
    std::ranges::reverse(arrived);
    ASSERT_EQ(Listed(selection, {23}), arrived);

    const auto list = Must(store_->ListIssues(selection, {}, {10}, 0));
    for (const v1::Issue& issue : list.issues()) ASSERT_EQ(issues.erase(issue.id()), 1);
    ASSERT_THAT(issues, IsEmpty());
  }
}

TEST_P(StoreContract, AWordFindsTheIssuesOfTheMembersThatHadIt) {
  RandomValues random;
  std::vector<Sample> all;
  for (int number = 1; number <= 30; ++number) {
    // Groups of 70 have members that the index cannot tell apart.
    Sample sample{number, number * kMinute, {}, "batch"};
    for (int member = 0, members = number % 3 == 0 ? 70 : 3; member < members; ++member) {
      sample.issues.push_back(members * 100 + member);
      sample.members.push_back(random.Below(members * 3) == 0 ? random.Word() + " " + random.Word()
                               : member == 2                  ? "steady 503"
                                                              : "plain");
    }
    Add({all.emplace_back(sample)});
  }
  for (const std::string words : {"disk", "71", "x9", "lost 7", "steady", "503", "plain", "batch",
                                  "timeout", "TimeoutError: plain", "KeyError: steady"}) {
    std::set<std::string> expected, found;
    for (const Sample& sample : all) {
      for (size_t member = 0; member < sample.members.size(); ++member) {
        const std::string type = TypeOfMember(member);
        const std::string line = " " + type + ": " + sample.members[member] + " ";
        if (absl::StrContains(line, " " + words + " ") || (words == "timeout" && member == 1)) {
          expected.insert(IssueIdText(sample.issues[member]));
        }
      }
    }
    const Selection selection{"", {{.value = words}}};
    const auto list = Must(store_->ListIssues(selection, {}, {1000}, 0));
    for (const v1::Issue& issue : list.issues()) found.insert(issue.id());
    EXPECT_EQ(found, expected) << words;
  }
}

TEST_P(StoreContract, WordsOfAnyScriptAreFoundAsFoldedTextFindsThem) {
  RandomValues random;
  const auto text = [&](int pieces) {
    std::string made;
    while (pieces-- > 0) {
      made +=
          random.Of({"a",  "b",  "A", "B", "1",  " ", "\n", "é",    "É",    "e\u0301", "ж",   "Ж",
                     "日", "本", "—", "'", "\\", "|", "(",  "\x01", "\x10", "\xff",    {'\0'}});
    }
    return made;
  };
  std::vector<Sample> samples(200);
  for (int i = 0; i < std::ssize(samples); ++i) samples[i] = {i + 1, -i, {0xa1}, text(8)};
  Add(samples);
  size_t found = 0;
  for (int round = 0; round < 100; ++round) {
    const FilterTerm term{.value = text(1 + random.Below(3)), .prefix = random.Below(3) == 0};
    FoldedText needle(term.value);
    needle.Trim();
    std::vector<int> expected;
    for (const Sample& sample : samples) {
      if (FoldedText("KeyError: " + sample.message).Has(needle, term.prefix))
        expected.push_back(sample.number);
    }
    ASSERT_EQ(Listed({"", {term}}), expected) << absl::CHexEscape(term.value) << term.prefix;
    found += expected.size();
  }
  EXPECT_GT(found, 200);
}

TEST_P(StoreContract, ACursorSurvivesARestartAndMissesNoLateReport) {
  Add({{1, 100}, {2, 200}, {3, 300}});
  const v1::TailResponse first = Must(store_->ReportsAfter({}, "", 2));
  EXPECT_THAT(NumbersIn(first), ElementsAre(2, 3));
  Add({{4, 50}, {3, 300}});
  Reopen();
  const v1::TailResponse second = Must(store_->ReportsAfter({}, first.cursor(), 2));
  EXPECT_THAT(NumbersIn(second), ElementsAre(4));
  EXPECT_EQ(Must(store_->ReportsAfter({}, second.cursor(), 0)).cursor(), second.cursor());
  EXPECT_TRUE(absl::IsInvalidArgument(store_->ReportsAfter({}, "junk", 0).status()));
}

TEST_P(StoreContract, ACancelledQueryStopsAndAWriteDoesNot) {
  std::vector<Sample> samples;
  for (int number = 1; number <= 2000; ++number) samples.push_back({number, number});
  {
    const CancellationScope scope([] { return true; });
    Add(samples);
    EXPECT_TRUE(absl::IsCancelled(store_->ListReports({}, {2000}).status()));
  }
  EXPECT_EQ(Listed().size(), 2000);
}

TEST_P(StoreContract, AVisitCountsEachReportOnceHoweverItIsNamed) {
  std::vector<Sample> samples = {{1000, 1, {0xb}, "other", {{9}}}};
  for (int number = 1; number <= 800; ++number) {
    samples.push_back({number, number, {0xa}, "m", {{1 + number % 2}}});
  }
  Add(samples);
  const auto report = [](int number) {
    return IdMatch{IdMatch::Kind::kReport, "default", HexIdOf(number)};
  };
  std::map<int, uint64_t> by_line;
  ASSERT_TRUE(store_
                  ->VisitReports({report(1), IssueNamed(0xa), report(1000), report(1000)},
                                 [&](const v1::Report& visited, uint64_t weight) {
                                   by_line[visited.stacks(0).frames(0).line()] += weight;
                                 })
                  .ok());
  EXPECT_EQ(by_line, (std::map<int, uint64_t>{{1, 400}, {2, 400}, {9, 1}}));
}

}  // namespace
}  // namespace treefall
