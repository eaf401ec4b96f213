#include "storage/sqlite/read/issue_list.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/activity.h"
#include "storage/model/pages.h"
#include "storage/sqlite/read/census.h"
#include "storage/sqlite/read/issue_reader.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {
namespace {

using Order = v1::ListIssuesRequest::Order;

// The merge roots from the page's start on whose own state matches, in order, with their ids.
absl::StatusOr<std::vector<std::pair<Place, uint64_t>>> SortedRoots(Connection& connection,
                                                                    Search& search, Order order,
                                                                    const Paging& paging) {
  TREEFALL_ASSIGN(const Place start, StartOf(paging));
  const TimeRange& times = search.filter().times();
  std::vector<std::pair<Place, uint64_t>> roots;
  IssueState state;
  for (const auto& [project, name] : search.projects()) {
    TREEFALL_TRY(connection.ForEach(
        "SELECT number, id, triage, reports, first_seen, last_seen FROM issues"
        " WHERE project = ? AND head = number AND last_seen >= ? AND first_seen <= ?",
        {project, times.first, times.last}, [&](const Row& row) {
          const Place place =
              PlaceOfIssue(order, row.Integer(3), {row.Integer(4), row.Integer(5)}, row.Integer(0));
          if (ComesBefore(place, start, paging)) return absl::OkStatus();
          const uint64_t id = row.IssueId(1);
          state.id = IssueIdText(id);
          TREEFALL_TRY(row.Parse(2, "issue", state.triage));
          if (search.filter().AllowsIssues({&state, 1})) roots.emplace_back(place, id);
          return absl::OkStatus();
        }));
  }
  std::ranges::sort(
      roots, [&](const auto& a, const auto& b) { return ComesBefore(a.first, b.first, paging); });
  return roots;
}

absl::StatusOr<bool> HasMatch(Connection& connection, Search& search, int64_t head, uint64_t id) {
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search.CandidatesOf(head));
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const Scan scan, search.Plan(pattern, id));
    bool found = scan.TakesAll();
    if (!found) {
      TREEFALL_TRY(search.Visit(scan, {}, /*oldest_first=*/false, [&](Place) {
        found = true;
        return false;
      }));
    }
    if (!found && pattern.removed > 0 && scan.body.empty()) {
      TREEFALL_ASSIGN(const Census census, TakeCensus(connection, search, scan, {}));
      found = !census.empty();
    }
    if (found) return true;
  }
  return false;
}

absl::StatusOr<uint64_t> DroppedReports(Connection& connection, const Search& search) {
  // SQLite's sum() fails on overflow, and senders choose these numbers.
  uint64_t dropped = 0;
  for (const auto& [project, name] : search.projects()) {
    TREEFALL_TRY(connection.ForEach("SELECT total FROM losses WHERE project = ?", {project},
                                    [&](const Row& row) {
                                      AddDropped(row.Integer(0), dropped, UINT64_MAX);
                                      return absl::OkStatus();
                                    }));
  }
  return dropped;
}

}  // namespace

absl::StatusOr<v1::ListIssuesResponse> ListIssues(Connection& connection,
                                                  const Selection& selection, Order order,
                                                  const Paging& paging, int64_t now) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Reach::kAll));
  TREEFALL_ASSIGN(const auto roots, SortedRoots(connection, *search, order, paging));
  std::vector<Place> places;
  for (const auto& [place, id] : roots) {
    if (places.size() > paging.size) break;
    TREEFALL_ASSIGN(const bool matches, HasMatch(connection, *search, place.row, id));
    if (matches) places.push_back(place);
  }

  const v1::Histogram activity = EmptyActivity(search->filter().times(), now);
  v1::ListIssuesResponse response;
  TREEFALL_ASSIGN(*response.mutable_next_page(),
                  FillPage(places, paging, [&](int64_t head) -> absl::StatusOr<size_t> {
                    v1::Issue& issue = *response.add_issues();
                    TREEFALL_ASSIGN(issue, ReadIssue(connection, head, activity));
                    return issue.ByteSizeLong();
                  }));
  TREEFALL_ASSIGN(const uint64_t dropped, DroppedReports(connection, *search));
  response.set_dropped_reports(dropped);
  return response;
}

}  // namespace treefall::sqlite
