#include "storage/sqlite/read/issue_list.h"

#include <algorithm>

#include "absl/strings/escaping.h"
#include "common/status_macros.h"
#include "storage/model/activity.h"
#include "storage/model/pages.h"
#include "storage/sqlite/read/census.h"
#include "storage/sqlite/read/issue_reader.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {
namespace {

using Order = v1::ListIssuesRequest::Order;

// The heads from the page's start on whose own state matches, in order.
absl::StatusOr<std::vector<Place>> SortedHeads(Connection& connection, Search& search, Order order,
                                               const Paging& paging) {
  TREEFALL_ASSIGN(const Place start, StartOf(paging));
  const int column = order == v1::ListIssuesRequest::ORDER_REPORTS      ? 3
                     : order == v1::ListIssuesRequest::ORDER_FIRST_SEEN ? 4
                                                                        : 5;
  const TimeRange& times = search.filter().times();
  std::vector<Place> places;
  for (const auto& [project, name] : search.projects()) {
    TREEFALL_TRY(connection.ForEach(
        "SELECT number, id, status, reports, first_seen, last_seen FROM issues"
        " WHERE project = ? AND head = number AND last_seen >= ? AND first_seen <= ?",
        {project, times.first, times.last}, [&](const Row& row) {
          const Place place{row.Integer(column), row.Integer(0)};
          const IssueState state{absl::BytesToHexString(row.String(1)),
                                 static_cast<v1::Issue::Status>(row.Integer(2))};
          if (!ComesBefore(place, start, paging) && search.filter().AllowsIssues({&state, 1})) {
            places.push_back(place);
          }
          return absl::OkStatus();
        }));
  }
  std::ranges::sort(places, [&](Place a, Place b) { return ComesBefore(a, b, paging); });
  return places;
}

absl::StatusOr<bool> HasMatch(Connection& connection, Search& search, int64_t head) {
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search.CandidatesOf(head));
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const Scan scan, search.Plan(pattern, head));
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
    TREEFALL_TRY(connection.ForEach(
        "SELECT total FROM losses WHERE project = ?", {project}, [&](const Row& row) {
          dropped += std::min<uint64_t>(row.Integer(0), UINT64_MAX - dropped);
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
  TREEFALL_ASSIGN(const std::vector<Place> heads, SortedHeads(connection, *search, order, paging));
  std::vector<Place> places;
  for (size_t i = 0; i < heads.size() && places.size() <= paging.size; ++i) {
    TREEFALL_ASSIGN(const bool matches, HasMatch(connection, *search, heads[i].row));
    if (matches) places.push_back(heads[i]);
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
