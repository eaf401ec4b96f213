#include "daemon/service/query/insights.h"
#include <algorithm>
#include <map>
#include <numeric>
#include <ranges>
#include <set>
#include <span>
#include "absl/strings/escaping.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/service/query/selection.h"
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

constexpr size_t kMostReleases = 8;
constexpr size_t kMostHosts = 200;
constexpr size_t kIssuesPerRelease = 5;

struct Tally {
  uint64_t reports = 0;
  int64_t first = INT64_MAX, last = INT64_MIN;
};

struct History {
  int64_t first_seen = INT64_MAX;
  std::map<IssueName, uint64_t> issues;
};
using Histories = std::vector<std::pair<std::string, History>>;

// Of every release, whatever the selection's times and releases, in the order that they were first
// seen.
absl::StatusOr<Histories> HistoriesOf(QueryStore& store, Selection selection) {
  std::erase_if(selection.filter, [](const FilterTerm& term) {
    return term.field == FilterTerm::Field::kSince || term.field == FilterTerm::Field::kUntil ||
           term.field == FilterTerm::Field::kRelease;
  });
  std::map<std::string, History> by_name;
  TREEFALL_TRY(store.VisitCells(selection, {}, [&](const Cell& cell) {
    History& history = by_name[std::string(cell.release)];
    history.first_seen = std::min(history.first_seen, cell.seen.first);
    for (const IssueState& issue : cell.issues) {
      history.issues[{std::string(cell.project), issue.id}] += cell.reports;
    }
  }));
  Histories histories(by_name.begin(), by_name.end());
  // Reports with no release come first, and stand outside the order.
  std::ranges::sort(histories, {}, [](const auto& each) {
    return std::tuple(!each.first.empty(), each.second.first_seen, std::string_view(each.first));
  });
  return histories;
}

// For each of a release's projects, the issues of the last of `earlier` that is of that project.
History Before(const History& history, std::span<const Histories::value_type> earlier) {
  std::set<std::string> projects;
  for (const auto& [name, reports] : history.issues) projects.insert(name.first);
  History before;
  for (const auto& [release, other] : earlier | std::views::reverse) {
    for (const auto& each : other.issues) {
      if (!release.empty() && projects.contains(each.first.first)) before.issues.insert(each);
    }
    for (const auto& [name, reports] : other.issues) projects.erase(name.first);
  }
  return before;
}

// The issues of `history` that none of `others` has, the largest first.
absl::Status Without(const History& history, std::span<const Histories::value_type> others,
                     QueryStore& store, int64_t now, Overview::Standouts& standouts) {
  std::vector<std::pair<uint64_t, IssueName>> found;
  for (const auto& each : history.issues) {
    const auto has_it = [&](const auto& other) {
      return !other.first.empty() && other.second.issues.contains(each.first);
    };
    if (std::ranges::none_of(others, has_it)) found.emplace_back(each.second, each.first);
  }
  standouts.count = found.size();
  std::ranges::sort(found, std::greater());
  found.resize(std::min(found.size(), kIssuesPerRelease));
  for (const auto& [reports, name] : found) {
    TREEFALL_ASSIGN(const auto details,
                    store.GetIssue({IdMatch::Kind::kIssue, name.first, name.second}, now));
    standouts.first.push_back(details.issue());
  }
  return absl::OkStatus();
}

absl::StatusOr<Fleet> MakeFleet(QueryStore& store, const Selection& selection, int64_t now) {
  std::map<std::string, std::map<std::string, Tally>> by_release;
  std::map<std::string, Fleet::Host> hosts;
  TREEFALL_TRY(store.VisitCells(selection, {.by_host = true}, [&](const Cell& cell) {
    const std::string name(cell.host);
    Tally& tally = by_release[std::string(cell.release)][name];
    tally = {tally.reports + cell.reports, std::min(tally.first, cell.seen.first),
             std::max(tally.last, cell.seen.last)};
    Fleet::Host& host = hosts.try_emplace(name, Fleet::Host{name, 0, INT64_MIN}).first->second;
    host.reports += cell.reports;
    host.last_seen = std::max(host.last_seen, cell.seen.last);
  }));

  Fleet fleet;
  for (auto& [name, host] : hosts) fleet.hosts.push_back(std::move(host));
  std::ranges::sort(fleet.hosts, {}, [](const Fleet::Host& host) {
    return std::pair(~host.reports, std::string_view(host.name));
  });
  fleet.hosts.resize(std::min(hosts.size(), kMostHosts));
  fleet.more_hosts = hosts.size() - fleet.hosts.size();

  TREEFALL_ASSIGN(const Histories histories, HistoriesOf(store, selection));
  const std::span all(histories);
  std::multimap<int64_t, std::string> by_last_seen;
  for (const auto& [name, tallies] : by_release) {
    const auto last_of = [](const auto& each) { return each.second.last; };
    by_last_seen.emplace(last_of(*std::ranges::max_element(tallies, {}, last_of)), name);
  }
  for (auto oldest = by_last_seen.begin(); by_release.size() > kMostReleases; ++oldest) {
    fleet.more_releases += by_release.erase(oldest->second);
  }
  for (size_t at = 0; at < all.size(); ++at) {
    const auto& [name, history] = all[at];
    const auto found = by_release.find(name);
    if (found == by_release.end()) continue;
    Fleet::Release release{name, 0, found->second.size(), history.first_seen};
    for (const auto& [host, tally] : found->second) release.reports += tally.reports;
    for (Fleet::Host& host : fleet.hosts) {
      const Tally& tally = found->second[host.name];
      host.by_release.push_back(tally.reports);
      host.seconds_by_release.push_back(
          tally.reports > 0 ? tally.last / kSecondNanos - tally.first / kSecondNanos : 0);
    }
    if (!name.empty()) TREEFALL_TRY(Without(history, all.first(at), store, now, release.brought));
    TREEFALL_TRY(
        Without(Before(history, all.first(at)), all.subspan(at), store, now, release.ended));
    fleet.releases.push_back(std::move(release));
  }
  return fleet;
}

using Field = FilterTerm::Field;

// The report that follows `report` in a list that starts at its time.
absl::StatusOr<std::string> Following(QueryStore& store, const v1::Report& report,
                                      Selection selection, bool newer) {
  const int64_t time = report.time_unix_nanos();
  if (newer || time < INT64_MAX) {
    selection.filter.push_back({.field = newer ? Field::kSince : Field::kUntil,
                                .time_unix_nanos = newer ? time : time + 1});
  }
  bool has_passed = false;
  // Only reports of the very same time make it need a second page.
  for (Paging paging{2, "", newer};; paging.size = 1000) {
    TREEFALL_ASSIGN(const v1::ListReportsResponse page, store.ListReports(selection, paging));
    for (const v1::ReportSummary& each : page.reports()) {
      if (has_passed) return absl::BytesToHexString(each.id());
      has_passed = each.id() == report.id();
    }
    paging.page = page.next_page();
    if (paging.page.empty()) return "";
  }
}

}  // namespace

absl::StatusOr<Overview> Insights::GetOverview(const std::string& project, const std::string& query,
                                               bool by_environment) const {
  const int64_t now = NowUnixNanos();
  TREEFALL_ASSIGN(Selection selection, Select(store_, project, query, now));
  return MakeOverview(store_, std::move(selection), by_environment, now);
}

absl::StatusOr<Fleet> Insights::GetFleet(const std::string& project,
                                         const std::string& query) const {
  const int64_t now = NowUnixNanos();
  TREEFALL_ASSIGN(const Selection selection, Select(store_, project, query, now));
  return MakeFleet(store_, selection, now);
}

absl::StatusOr<std::vector<HostSpread>> Insights::GetHosts(
    const v1::ListIssuesResponse& issues) const {
  std::vector<IdMatch> matches;
  for (const v1::Issue& issue : issues.issues()) {
    matches.push_back({IdMatch::Kind::kIssue, issue.project(), issue.id()});
  }
  return store_.HostsOf(matches);
}

absl::StatusOr<Insights::Tags> Insights::GetTags(const std::string& project,
                                                 const std::string& id) const {
  TREEFALL_ASSIGN(const IdMatch match, ResolveId(store_, project, id));
  Tags tags;
  TREEFALL_TRY(store_.VisitReports({match}, [&](const v1::Report& report, uint64_t weight) {
    for (const v1::Pair& tag : report.tags()) tags[tag.name()][tag.value()] += weight;
  }));
  return tags;
}

absl::StatusOr<Insights::Neighbours> Insights::GetNeighbours(const v1::Report& report,
                                                             const std::string& issue) const {
  const Selection selection{report.project(), {{.field = Field::kIssue, .value = issue}}};
  Neighbours neighbours;
  TREEFALL_ASSIGN(neighbours.older, Following(store_, report, selection, false));
  TREEFALL_ASSIGN(neighbours.newer, Following(store_, report, selection, true));
  return neighbours;
}

}  // namespace treefall
