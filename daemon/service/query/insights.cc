#include "daemon/service/query/insights.h"

#include "absl/strings/escaping.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/service/query/resolve_id.h"
#include "daemon/service/query/selections.h"

namespace treefall {
namespace {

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
