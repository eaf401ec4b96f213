#include "daemon/service/query/overview.h"

#include <algorithm>
#include <map>
#include <numeric>

#include "common/status_macros.h"
#include "daemon/service/query/selections.h"
#include "storage/model/activity.h"

namespace treefall {
namespace {

constexpr size_t kMostSeries = 6;
constexpr size_t kIssuesShown = 3;
// An issue rises if the last sixth of the range has this many reports, at so many times the rate
// before.
constexpr int kRecentShare = 6;
constexpr uint64_t kLeastRising = 10;
constexpr double kRise = 3;

struct IssueFigures {
  TriageState triage;
  uint64_t before = 0;
  uint64_t recent = 0;
  int64_t last_seen = INT64_MIN;
};

using IssueName = std::pair<std::string, std::string>;  // Its project and its id.

uint64_t Total(const v1::Histogram& activity) {
  return std::accumulate(activity.reports().begin(), activity.reports().end(), uint64_t{0});
}

std::vector<Overview::Series> Largest(std::map<std::string, v1::Histogram, std::less<>> by_value) {
  std::vector<Overview::Series> series;
  series.reserve(by_value.size());
  for (auto& [value, activity] : by_value) series.push_back({value, false, std::move(activity)});
  std::ranges::sort(series, std::greater(), [](const auto& each) {
    return std::pair(Total(each.activity), std::string_view(each.value));
  });
  for (; series.size() > kMostSeries; series.pop_back()) {
    Overview::Series& rest = series[kMostSeries - 1];
    rest.is_rest = true;
    for (int i = 0; i < rest.activity.reports_size(); ++i) {
      (*rest.activity.mutable_reports())[i] += series.back().activity.reports(i);
    }
  }
  return series;
}

// The highest ranks come first.
absl::Status Fill(QueryStore& store, std::vector<std::pair<double, IssueName>> ranked, int64_t now,
                  Overview::Standouts& standouts) {
  standouts.count = ranked.size();
  std::ranges::sort(ranked, std::greater());
  ranked.resize(std::min(ranked.size(), kIssuesShown));
  for (const auto& [rank, name] : ranked) {
    TREEFALL_ASSIGN(const auto details,
                    store.GetIssue({IdMatch::Kind::kIssue, name.first, name.second}, now));
    standouts.first.push_back(details.issue());
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<Overview> MakeOverview(QueryStore& store, Selection selection, bool by_environment,
                                      int64_t now) {
  PreferUnresolved(selection.filter);
  const v1::Histogram blank = EmptyActivity(ReportFilter(selection.filter).times(), now);
  const auto step = static_cast<int64_t>(blank.step_seconds());
  const int steps = blank.reports_size();
  const int recent_steps = std::max(steps / kRecentShare, 1);
  const int64_t start = blank.start_unix_nanos();
  const int64_t recent_from = start + (steps - recent_steps) * step * kSecondNanos;
  const int64_t since = std::max(start, ReportFilter(selection.filter).times().first);
  selection.filter.push_back({.field = FilterTerm::Field::kSince, .time_unix_nanos = start});

  Overview overview{blank};
  std::map<std::string, v1::Histogram, std::less<>> by_value;
  std::map<IssueName, IssueFigures> issues;
  TREEFALL_TRY(store.VisitCells(selection, {.step_seconds = step}, [&](const Cell& cell) {
    if (cell.seen.first >= start + steps * step * kSecondNanos) return;  // By a wrong clock.
    const int64_t second = FloorDivide(cell.seen.first, kSecondNanos);
    const std::string value(by_environment ? cell.environment : cell.release);
    AddActivity(second, cell.reports, overview.activity);
    AddActivity(second, cell.reports, by_value.try_emplace(value, blank).first->second);
    for (const IssueState& issue : cell.issues) {
      IssueFigures& figures = issues[{std::string(cell.project), issue.id}];
      figures.triage = issue.triage;
      (cell.seen.first >= recent_from ? figures.recent : figures.before) += cell.reports;
      figures.last_seen = std::max(figures.last_seen, cell.seen.last);
    }
  }));
  overview.series = Largest(std::move(by_value));

  // Whether an issue is new depends on all its reports, whatever the query.
  Selection whole{selection.project};
  std::ranges::copy_if(
      selection.filter, std::back_inserter(whole.filter),
      [](const FilterTerm& term) { return term.field == FilterTerm::Field::kProject; });
  std::map<IssueName, int64_t> first_seen;
  TREEFALL_TRY(store.VisitCells(whole, {}, [&](const Cell& cell) {
    for (const IssueState& issue : cell.issues) {
      int64_t& first =
          first_seen.try_emplace({std::string(cell.project), issue.id}, INT64_MAX).first->second;
      first = std::min(first, cell.seen.first);
    }
  }));

  const ReportFilter filter(selection.filter);
  std::vector<std::pair<double, IssueName>> fresh, regressed, rising;
  for (const auto& [name, figures] : issues) {
    const IssueState state{name.second, figures.triage};
    if (!filter.AllowsIssues({&state, 1})) continue;
    ++overview.issues;
    if (first_seen[name] >= since) fresh.emplace_back(first_seen[name], name);
    if (StatusOf(figures.triage) == v1::Issue::STATUS_REGRESSED)
      regressed.emplace_back(figures.last_seen, name);
    const double steps_before =
        static_cast<double>(recent_from -
                            std::max(start, std::min(first_seen[name], recent_from))) /
        static_cast<double>(step * kSecondNanos);
    const double expected =
        static_cast<double>(figures.before) * recent_steps / std::max(steps_before, 1.0);
    const auto recent = static_cast<double>(figures.recent);
    if (first_seen[name] < recent_from && figures.recent >= kLeastRising &&
        recent >= kRise * expected) {
      rising.emplace_back(recent - expected, name);
    }
  }
  TREEFALL_TRY(Fill(store, std::move(fresh), now, overview.new_issues));
  TREEFALL_TRY(Fill(store, std::move(regressed), now, overview.regressed));
  TREEFALL_TRY(Fill(store, std::move(rising), now, overview.rising));
  return overview;
}

}  // namespace treefall
