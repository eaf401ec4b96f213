#include "daemon/service/query/insights.h"

#include <algorithm>
#include <numeric>

#include "absl/strings/escaping.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/service/query/release_history.h"
#include "daemon/service/query/selection.h"
#include "storage/model/time_ranges.h"

namespace treefall {
namespace {

using Field = FilterTerm::Field;

constexpr size_t kMaxFleetReleases = 8;
constexpr size_t kMaxFleetHosts = 200;
constexpr size_t kMaxReleaseIssues = 5;
constexpr size_t kMaxSeries = 6;
constexpr size_t kMaxOverviewIssues = 3;
// An issue is rising if the last sixth of the range has at least kMinRisingReports, at
// kMinRiseFactor times the earlier rate.
constexpr int kRecentDivisor = 6;
constexpr uint64_t kMinRisingReports = 10;
constexpr double kMinRiseFactor = 3;

struct IssueActivity {
  TriageState triage;
  uint64_t before = 0;
  uint64_t recent = 0;
  int64_t last_seen = INT64_MIN;
};

uint64_t TotalReports(const v1::Histogram& activity) {
  return std::accumulate(activity.reports().begin(), activity.reports().end(), uint64_t{0});
}

// Returns the largest series first, and merges those that do not fit into the last one.
std::vector<Overview::Series> LargestSeries(
    std::map<std::string, v1::Histogram, std::less<>> by_value) {
  std::vector<Overview::Series> series;
  series.reserve(by_value.size());
  for (auto& [value, activity] : by_value) series.push_back({value, false, std::move(activity)});
  std::ranges::sort(series, std::greater(), [](const auto& each) {
    return std::pair(TotalReports(each.activity), std::string_view(each.value));
  });
  for (; series.size() > kMaxSeries; series.pop_back()) {
    Overview::Series& rest = series[kMaxSeries - 1];
    rest.is_rest = true;
    for (int i = 0; i < rest.activity.reports_size(); ++i) {
      (*rest.activity.mutable_reports())[i] += series.back().activity.reports(i);
    }
  }
  return series;
}

// Each issue has a score, and the highest scores come first.
using Ranking = std::vector<std::pair<double, IssueName>>;

absl::StatusOr<Overview::TopIssues> LoadTopIssues(QueryStore& store, Ranking ranking, size_t limit,
                                                  int64_t now) {
  Overview::TopIssues top{ranking.size()};
  std::ranges::sort(ranking, std::greater());
  ranking.resize(std::min(ranking.size(), limit));
  for (const auto& [score, name] : ranking) {
    TREEFALL_ASSIGN(const auto details,
                    store.GetIssue({IdMatch::Kind::kIssue, name.first, name.second}, now));
    top.first.push_back(details.issue());
  }
  return top;
}

struct HostActivity {
  uint64_t reports = 0;
  int64_t first = INT64_MAX, last = INT64_MIN;
};

// Those with the most reports come first.
absl::StatusOr<Overview::TopIssues> LoadReleaseIssues(QueryStore& store,
                                                      const ReportsByIssue& issues, int64_t now) {
  Ranking ranking;
  for (const auto& [name, reports] : issues) ranking.emplace_back(reports, name);
  return LoadTopIssues(store, std::move(ranking), kMaxReleaseIssues, now);
}

// Returns the id of the next newer or older report in the selection, or "" if there is none.
absl::StatusOr<std::string> AdjacentReport(QueryStore& store, const v1::Report& report,
                                           Selection selection, bool newer) {
  // A report with repeats is listed at the time of the last.
  const int64_t time =
      report.repeats() > 0 ? report.last_repeat_unix_nanos() : report.time_unix_nanos();
  if (newer || time < INT64_MAX) {
    selection.filter.push_back({.field = newer ? Field::kSince : Field::kUntil,
                                .time_unix_nanos = newer ? time : time + 1});
  }
  bool has_passed = false;
  // A second page is needed only if other reports have exactly the same time.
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
  DefaultToUnresolved(selection.filter);
  const v1::Histogram empty = EmptyActivity(ReportFilter(selection.filter).times(), now);
  const auto step = static_cast<int64_t>(empty.step_seconds());
  const int steps = empty.reports_size();
  const int recent_steps = std::max(steps / kRecentDivisor, 1);
  const int64_t start = empty.start_unix_nanos();
  const int64_t recent_from = start + (steps - recent_steps) * step * kSecondNanos;
  const int64_t since = std::max(start, ReportFilter(selection.filter).times().first);
  selection.filter.push_back({.field = Field::kSince, .time_unix_nanos = start});

  Overview overview{empty};
  std::map<std::string, v1::Histogram, std::less<>> by_value;
  std::map<IssueName, IssueActivity> issues;
  TREEFALL_TRY(store_.VisitCells(selection, {.step_seconds = step}, [&](const Cell& cell) {
    if (cell.seen.first >= start + steps * step * kSecondNanos)
      return;  // A sender's clock is ahead.
    const int64_t second = FloorDivide(cell.seen.first, kSecondNanos);
    const std::string value(by_environment ? cell.environment : cell.release);
    AddActivity(second, cell.reports, overview.activity);
    AddActivity(second, cell.reports, by_value.try_emplace(value, empty).first->second);
    for (const IssueState& issue : cell.issues) {
      IssueActivity& counts = issues[{std::string(cell.project), issue.id}];
      counts.triage = issue.triage;
      (cell.seen.first >= recent_from ? counts.recent : counts.before) += cell.reports;
      counts.last_seen = std::max(counts.last_seen, cell.seen.last);
    }
  }));
  overview.series = LargestSeries(std::move(by_value));

  // Whether an issue is new depends on all its reports, whatever the query.
  Selection unfiltered{selection.project};
  std::ranges::copy_if(selection.filter, std::back_inserter(unfiltered.filter),
                       [](const FilterTerm& term) { return term.field == Field::kProject; });
  std::map<IssueName, int64_t> first_seen;
  TREEFALL_TRY(store_.VisitCells(unfiltered, {}, [&](const Cell& cell) {
    for (const IssueState& issue : cell.issues) {
      int64_t& first =
          first_seen.try_emplace({std::string(cell.project), issue.id}, INT64_MAX).first->second;
      first = std::min(first, cell.seen.first);
    }
  }));

  const ReportFilter filter(selection.filter);
  Ranking new_issues, regressed, rising;
  for (const auto& [name, counts] : issues) {
    const IssueState state{name.second, counts.triage};
    if (!filter.AllowsIssues({&state, 1})) continue;
    ++overview.issues;
    if (first_seen[name] >= since) new_issues.emplace_back(first_seen[name], name);
    if (StatusOf(counts.triage) == v1::Issue::STATUS_REGRESSED)
      regressed.emplace_back(counts.last_seen, name);
    const double steps_before =
        static_cast<double>(recent_from -
                            std::max(start, std::min(first_seen[name], recent_from))) /
        static_cast<double>(step * kSecondNanos);
    const double expected =
        static_cast<double>(counts.before) * recent_steps / std::max(steps_before, 1.0);
    const auto recent = static_cast<double>(counts.recent);
    if (first_seen[name] < recent_from && counts.recent >= kMinRisingReports &&
        recent >= kMinRiseFactor * expected) {
      rising.emplace_back(recent - expected, name);
    }
  }
  TREEFALL_ASSIGN(overview.new_issues,
                  LoadTopIssues(store_, std::move(new_issues), kMaxOverviewIssues, now));
  TREEFALL_ASSIGN(overview.regressed,
                  LoadTopIssues(store_, std::move(regressed), kMaxOverviewIssues, now));
  TREEFALL_ASSIGN(overview.rising,
                  LoadTopIssues(store_, std::move(rising), kMaxOverviewIssues, now));
  return overview;
}

absl::StatusOr<Fleet> Insights::GetFleet(const std::string& project,
                                         const std::string& query) const {
  const int64_t now = NowUnixNanos();
  TREEFALL_ASSIGN(const Selection selection, Select(store_, project, query, now));
  std::map<std::string, std::map<std::string, HostActivity>> by_release;
  std::map<std::string, Fleet::Host> hosts;
  TREEFALL_TRY(store_.VisitCells(selection, {.by_host = true}, [&](const Cell& cell) {
    const std::string name(cell.host);
    HostActivity& activity = by_release[std::string(cell.release)][name];
    activity = {activity.reports + cell.reports, std::min(activity.first, cell.seen.first),
                std::max(activity.last, cell.seen.last)};
    Fleet::Host& host = hosts.try_emplace(name, Fleet::Host{name, 0, INT64_MIN}).first->second;
    host.reports += cell.reports;
    host.last_seen = std::max(host.last_seen, cell.seen.last);
  }));

  Fleet fleet;
  for (auto& [name, host] : hosts) fleet.hosts.push_back(std::move(host));
  std::ranges::sort(fleet.hosts, {}, [](const Fleet::Host& host) {
    return std::pair(~host.reports, std::string_view(host.name));
  });
  fleet.hosts.resize(std::min(hosts.size(), kMaxFleetHosts));
  fleet.more_hosts = hosts.size() - fleet.hosts.size();

  TREEFALL_ASSIGN(const ReleaseHistory history, ReleaseHistory::Load(store_, selection));
  std::multimap<int64_t, std::string> by_last_seen;
  for (const auto& [name, by_host] : by_release) {
    const auto last_of = [](const auto& each) { return each.second.last; };
    by_last_seen.emplace(last_of(*std::ranges::max_element(by_host, {}, last_of)), name);
  }
  for (auto oldest = by_last_seen.begin(); by_release.size() > kMaxFleetReleases; ++oldest) {
    fleet.more_releases += by_release.erase(oldest->second);
  }
  for (const auto& [name, first_seen, issues] : history.releases()) {
    const auto found = by_release.find(name);
    if (found == by_release.end()) continue;
    Fleet::Release release{name, 0, found->second.size(), first_seen};
    for (const auto& [host, activity] : found->second) release.reports += activity.reports;
    for (Fleet::Host& host : fleet.hosts) {
      const HostActivity& activity = found->second[host.name];
      host.by_release.push_back(activity.reports);
      host.seconds_by_release.push_back(
          activity.reports > 0 ? activity.last / kSecondNanos - activity.first / kSecondNanos : 0);
    }
    TREEFALL_ASSIGN(release.brought, LoadReleaseIssues(store_, history.Brought(name), now));
    TREEFALL_ASSIGN(release.ended, LoadReleaseIssues(store_, history.Ended(name), now));
    fleet.releases.push_back(std::move(release));
  }
  return fleet;
}

absl::StatusOr<std::vector<HostSummary>> Insights::GetHosts(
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
  TREEFALL_ASSIGN(neighbours.older, AdjacentReport(store_, report, selection, false));
  TREEFALL_ASSIGN(neighbours.newer, AdjacentReport(store_, report, selection, true));
  return neighbours;
}

}  // namespace treefall
