// Applies one random history to SQLite and to a cluster, and compares their answers.
#include <gmock/gmock.h>

#include <map>
#include <random>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "storage/model/time_ranges.h"
#include "storage/sqlite/sqlite_store.h"
#include "tests/storage/sample_records.h"
#include "tests/storage/scratch_database.h"

namespace treefall {
namespace {

using Field = FilterTerm::Field;
using Question = std::function<std::string(Store&)>;

constexpr int64_t kDay = Retention::kDayNanos;

std::string Text(const google::protobuf::Message& message) { return message.DebugString(); }
std::string Text(Store::Added added) { return absl::StrCat(static_cast<int>(added)); }

template <typename Item>
std::string Text(const std::vector<Item>& items) {
  std::string text;
  for (const Item& item : items) text += Text(item) + "\n";
  return text;
}

template <typename Value>
std::string Text(const absl::StatusOr<Value>& answer) {
  return answer.ok() ? Text(*answer) : answer.status().ToString();
}

template <typename Map>
std::string Sorted(const Map& counts) {
  return absl::StrJoin(std::map(counts.begin(), counts.end()), "\n", absl::PairFormatter(": "));
}

template <typename List>
std::string AllPages(Paging paging, List list) {
  std::string text;
  do {
    auto page = Must(list(paging));
    paging.page = page.next_page();
    page.clear_next_page();
    text += Text(page);
  } while (!paging.page.empty());
  return text;
}

class History : public testing::TestWithParam<int> {
 protected:
  int RandomBelow(int bound) { return static_cast<int>(random_() % bound); }
  template <typename Value>
  Value OneOf(std::initializer_list<Value> values) {
    return values.begin()[random_() % values.size()];
  }
  std::string Project() { return OneOf({"default", "default", "shop"}); }
  IdMatch Issue(const std::string& project) { return IssueNamed(1 + RandomBelow(16), project); }

  // Asks SQLite, and either daemon of the cluster.
  void ExpectSameAnswer(const Question& question) {
    ASSERT_EQ(question(*cluster_[RandomBelow(2)]), question(*sqlite_));
  }

  // Issues 7 to 12 are later keys of issues 1 to 3.
  void GiveLaterKey(Sample& sample) {
    sample.issues = {7UL + RandomBelow(6)};
    sample.earlier_ids = {1 + sample.issues[0] % 3};
  }

  Sample NewSample() {
    Sample sample{++sent_,
                  now_ - static_cast<int64_t>(random_() % OneOf({kMinuteNanos, kDay})),
                  {1UL + RandomBelow(6)},
                  absl::StrCat(OneOf({"disk", "dish", "lost"}), " ", OneOf({"full", "7", "x9"})),
                  {{1 + RandomBelow(2)}},
                  OneOf({"web-1", "web-2", ""}),
                  OneOf({"1.4", "1.5", "f00dfeed", ""}),
                  OneOf({"/cart", "/pay", ""}),
                  now_};
    if (RandomBelow(5) == 0) {
      sample.issues = {1UL + RandomBelow(3), 4UL + RandomBelow(3)};
      sample.members = {sample.message, OneOf({"full", "timed out"})};
    } else if (sent_ > 60 && RandomBelow(4) == 0) {
      GiveLaterKey(sample);
    }
    sample.service = OneOf({"", "", "billing", "search"});
    if (RandomBelow(5) == 0) {
      sample.repeats = 1 + RandomBelow(1000);
      sample.first_time = sample.time - static_cast<int64_t>(random_() % kDay);
    }
    return sample;
  }

  void Report() {
    const std::string project = Project();
    std::vector<Sample> samples(1 + RandomBelow(8));
    bool is_resend = false;
    for (Sample& sample : samples) {
      // After the resend window, a store may or may not remember an id.
      std::erase_if(recent_, [&](const Sample& each) { return each.received < now_ - 5 * kDay; });
      is_resend = !recent_.empty() && RandomBelow(4) == 0;
      sample = is_resend ? recent_[random_() % recent_.size()] : recent_.emplace_back(NewSample());
      sample.received = now_;
    }
    // A later report of the last new sample's pattern, which is only counted.
    if (!is_resend && RandomBelow(3) == 0) {
      Sample counted = samples.back();
      counted.number = ++sent_;
      counted.time += kSecondNanos;
      counted.counted_under = RecordOf(counted).pattern->id;
      samples.push_back(counted);
    }
    ExpectSameAnswer([&](Store& store) { return Text(store.Add(BatchOf(samples, project))); });
  }

  void Triage() {
    const std::string project = Project();
    const std::vector<IdMatch> one = {Issue(project)}, two = {Issue(project), Issue(project)};
    const auto status = OneOf({v1::Issue::STATUS_RESOLVED, v1::Issue::STATUS_RESOLVED,
                               v1::Issue::STATUS_IGNORED, v1::Issue::STATUS_OPEN});
    const std::string release =
        status == v1::Issue::STATUS_RESOLVED ? OneOf({"", "1.5", "f00dfeed"}) : "";
    const int what = RandomBelow(4);
    ExpectSameAnswer([&](Store& store) {
      return Text(what == 0   ? store.UpdateIssues(two, MergeIssues(), now_)
                  : what == 1 ? store.UpdateIssues(one, UnmergeIssues(), now_)
                              : store.UpdateIssues(one, SetIssueStatus(status, release), now_));
    });
  }

  // Gives one pattern a later key, or moves some of its reports to a part.
  void Regroup() {
    const std::string project = Project();
    if (recent_.empty()) return;
    const Sample stored = recent_[random_() % recent_.size()];
    if (!stored.members.empty()) return;
    const ContentId id = RecordOf(stored).pattern->id;
    const auto page = Must(sqlite_->ListPatternReports(project, id, ""));
    ExpectSameAnswer([&](Store& store) {
      return Text(Must(store.ListPatternReports(project, id, "")).reports);
    });
    if (page.reports.empty()) return;
    Sample changed = stored;
    if (RandomBelow(2) == 0) {
      GiveLaterKey(changed);
      return ExpectSameAnswer([&](Store& store) {
        return absl::StrCat(Must(store.ReplacePatterns(project, {Regrouped(stored, changed)}, now_,
                                                       ReprocessCause::kRules)));
      });
    }
    changed.issues = {13UL + RandomBelow(3)};
    changed.split_from = changed.issues[0] - 12;
    const std::vector<ReportMove> moves = {
        {page.reports[random_() % page.reports.size()].id(), RecordOf(changed).pattern}};
    ExpectSameAnswer([&](Store& store) {
      return absl::StrCat(Must(store.MoveReports(project, id, moves, DescribeSample, now_)));
    });
  }

  void Sweep() {
    now_ += kDay;
    const Retention retention{
        .max_age_nanos = 3 * kDay, .max_bytes = 0, .resend_window_nanos = 20 * kDay};
    SweepResult in_sqlite, in_cluster;
    ASSERT_EQ(sqlite_->Sweep(retention, now_, in_sqlite), absl::OkStatus());
    ASSERT_EQ(cluster_[0]->Sweep(retention, now_, in_cluster), absl::OkStatus());
    ASSERT_EQ(in_cluster.expired_reports, in_sqlite.expired_reports);
    removed_ += in_sqlite.expired_reports;
  }

  // Removed reports are counted by the hour, so times are whole hours. No query has both a host and
  // a time, because the answer would depend on how a store has summed emptied patterns.
  Selection Query(bool may_have_times) {
    Selection selection{OneOf({"", "default", "shop"})};
    const bool has_times = may_have_times && RandomBelow(2) == 0;
    for (int terms = RandomBelow(3); terms > 0; --terms) {
      const auto [field, value] = OneOf<std::pair<Field, std::string>>(
          {{Field::kText, OneOf({"disk", "full", "timed out", "7"})},
           {Field::kHost, OneOf({"web-1", ""})},
           {Field::kRelease, OneOf({"1.4", ""})},
           {Field::kType, OneOf({"KeyError", "TimeoutError"})},
           {Field::kTag, OneOf({"/cart", ""})},
           {Field::kIssue, IssueIdText(1 + RandomBelow(6))},
           {Field::kStatus, OneOf({"open", "resolved", "regressed", "ignored"})}});
      if (field == Field::kHost && (has_times || !may_have_times)) continue;
      selection.filter.push_back(
          {field, RandomBelow(4) == 0, value, field == Field::kTag ? "route" : ""});
    }
    if (has_times) {
      selection.filter.push_back(
          {.field = OneOf({Field::kSince, Field::kUntil}),
           .time_unix_nanos = (HourOf(now_) - 13 - RandomBelow(150)) * kHourNanos});
    }
    return selection;
  }

  void CompareQueries() {
    Selection selection = Query(true);
    const Paging paging{OneOf<size_t>({3, 40, 1000}), "", RandomBelow(2) == 0};
    const auto order =
        OneOf({v1::ListIssuesRequest::ORDER_LAST_SEEN, v1::ListIssuesRequest::ORDER_FIRST_SEEN,
               v1::ListIssuesRequest::ORDER_REPORTS});
    ExpectSameAnswer([&](Store& store) {
      return AllPages(paging, [&](const Paging& page) {
        return store.ListIssues(selection, order, page, now_);
      });
    });
    ExpectSameAnswer([&](Store& store) {
      return AllPages({std::max<size_t>(paging.size, 40), "", paging.reverse},
                      [&](const Paging& page) { return store.ListReports(selection, page); });
    });
    const Facet facet{static_cast<Facet::Kind>(RandomBelow(9)), "route"};
    if (facet.kind == Facet::Kind::kHost || facet.kind == Facet::Kind::kHour)
      selection = Query(false);
    ExpectSameAnswer(
        [&](Store& store) { return Sorted(Must(store.Count(selection, facet)).by_value); });

    const IdMatch issue = Issue(Project()),
                  report{IdMatch::Kind::kReport, Project(), HexIdOf(1 + RandomBelow(sent_ + 1))};
    ExpectSameAnswer([&](Store& store) { return Text(store.GetIssue(issue, now_)); });
    for (const IdMatch& match : {issue, report})
      ExpectSameAnswer([&](Store& store) { return Text(store.GetReport(match)); });
    ExpectSameAnswer([&](Store& store) {
      std::map<std::string, uint64_t> weights;
      const absl::Status status = store.VisitReports(
          {issue}, [&](const v1::Report& each, uint64_t) { ++weights[each.id()]; });
      return status.ToString() + absl::CHexEscape(Sorted(weights));
    });
  }

  std::mt19937_64 random_{static_cast<uint64_t>(GetParam())};
  ScratchFolder folder_;
  const std::unique_ptr<Store> sqlite_ = Must(OpenSqliteStore(folder_.path() / "treefall.db"));
  const std::unique_ptr<Store> cluster_[2] = {Must(OpenCluster(folder_.path())),
                                              Must(OpenCluster(folder_.path()))};
  int64_t now_ = 20'000 * kDay;
  int sent_ = 0;
  uint64_t removed_ = 0;
  std::vector<Sample> recent_;
};

TEST_P(History, OfReportsResendsTriageRegroupingAndRetentionGivesTheSameAnswers) {
  std::map<Store*, std::string> cursors;
  for (Store* store : {sqlite_.get(), cluster_[0].get()})
    cursors[store] = Must(store->IssueEventsAfter("")).cursor;
  for (int step = 1; step <= 160 && !HasFailure(); ++step) {
    SCOPED_TRACE(step);
    now_ += static_cast<int64_t>(random_() % kHourNanos);
    const int what = RandomBelow(11);
    step % 25 == 0 ? Sweep()
    : what < 5     ? Report()
    : what < 8     ? Triage()
    : what < 9     ? Regroup()
                   : CompareQueries();
  }
  EXPECT_GT(removed_, 50);
  for (int round = 0; round < 10 && !HasFailure(); ++round) CompareQueries();
  const auto events = [&](Store& store) {
    std::map<std::string, int> counts;
    for (const IssueEvent& each : Must(store.IssueEventsAfter(cursors[&store])).events) {
      ++counts[absl::StrCat(each.project, each.issue, static_cast<int>(each.kind))];
    }
    return counts;
  };
  EXPECT_EQ(events(*cluster_[0]), events(*sqlite_));
}

// TEST_SEED picks other histories.
std::vector<int> Seeds() {
  const char* first = std::getenv("TEST_SEED");
  const int seed = first != nullptr ? std::stoi(first) : 1;
  return {seed, seed + 1};
}

INSTANTIATE_TEST_SUITE_P(Seeded, History, testing::ValuesIn(Seeds()));

}  // namespace
}  // namespace treefall
