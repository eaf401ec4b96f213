// Builds issues from their patterns' counts, and lists them.
#include "storage/sqlite/read/queries.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/activity.h"
#include "storage/model/answers.h"
#include "storage/model/issue_summary.h"
#include "storage/model/pages.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {
namespace {

// The memberships and the patterns of head ?1, or with a ?2 above 0, of that issue in it alone.
#define TREEFALL_MEMBERSHIPS                                                                     \
  " FROM issues i CROSS JOIN memberships m ON m.issue = i.number AND i.head = ?1 AND ?2 IN (0, " \
  "i.number)"
#define TREEFALL_PATTERNS " (SELECT m.pattern" TREEFALL_MEMBERSHIPS ")"

class IssueReader {
 public:
  IssueReader(Connection& connection, int64_t head, int64_t only)
      : connection_(connection), head_(head), only_(only) {}

  absl::StatusOr<v1::Issue> Read(const v1::Histogram& activity, int64_t max_shapes) {
    TREEFALL_TRY(ReadPatterns());
    v1::Issue issue;
    TREEFALL_TRY(connection_.ForEach(
        "SELECT name, id, key, triage FROM issues i"
        " JOIN projects p ON p.number = i.project WHERE i.number = ?",
        {only_ != 0 ? only_ : head_}, [&](const Row& row) -> absl::Status {
          TriageState triage;
          TREEFALL_TRY(row.Parse(3, "issue", triage));
          TREEFALL_ASSIGN(issue, summary_.ToIssue(row.Bytes(0), row.IssueId(1), row.String(2),
                                                  triage, max_shapes));
          return absl::OkStatus();
        }));
    *issue.mutable_activity() = activity;
    TREEFALL_TRY(ReadActivity(*issue.mutable_activity()));
    return issue;
  }

  const IssueSummary& summary() const { return summary_; }

 private:
  // The count in the four columns from `first` on.
  static ReportCount CountIn(const Row& row, int first) {
    return {row.Integer(first),
            {row.Integer(first + 1), row.Integer(first + 2)},
            static_cast<uint64_t>(row.Integer(first + 3))};
  }

  absl::Status ReadPatterns() {
    int64_t pattern = 0;
    return connection_.ForEach(
        "SELECT m.pattern, leaf, type, file, function, line, release, environment,"
        " p.reports, p.first_seen, p.last_seen, p.newest" TREEFALL_MEMBERSHIPS
        " JOIN patterns p ON p.number = m.pattern ORDER BY m.pattern, position",
        {head_, only_}, [&](const Row& row) {
          const bool is_first = std::exchange(pattern, row.Integer(0)) != row.Integer(0);
          if (is_first) {
            LeafLocation leaf{row.String(2), row.String(3), row.String(4)};
            if (!row.IsNull(5)) leaf.line = static_cast<int32_t>(row.Integer(5));
            summary_.AddPattern(row.String(6), row.String(7), CountIn(row, 8), std::move(leaf));
          }
          return ReadShapes(pattern, row.Integer(1), is_first);
        });
  }

  absl::Status ReadShapes(int64_t pattern, int64_t leaf, bool is_first_leaf) {
    return connection_.ForEach(
        "SELECT shape, message, reports, last_seen, last_seen, newest FROM shapes"
        " WHERE pattern = ? AND leaf = ?",
        {pattern, leaf}, [&](const Row& row) {
          ReportCount count = CountIn(row, 2);
          count.message = row.String(1);
          summary_.AddShape(row.String(0), count, is_first_leaf);
          return absl::OkStatus();
        });
  }

  absl::Status ReadActivity(v1::Histogram& activity) {
    constexpr Sql kByHour =
        "SELECT hour * 3600, reports FROM hours WHERE pattern IN" TREEFALL_PATTERNS
        " AND hour >= ?3 / 3600 AND hour < ?4 / 3600";
    constexpr Sql kBySecond =
        "SELECT time / 1000000000, 1 FROM reports WHERE pattern IN" TREEFALL_PATTERNS
        " AND time >= ?3 * 1000000000 AND time < ?4 * 1000000000 UNION ALL"
        " SELECT time / 1000000000, reports FROM minutes WHERE pattern IN" TREEFALL_PATTERNS
        " AND time >= ?3 * 1000000000 AND time < ?4 * 1000000000";
    const int64_t start = activity.start_unix_nanos() / kSecondNanos;
    const int64_t step = Signed(activity.step_seconds());
    return connection_.ForEach(step % kHourSeconds == 0 ? kByHour : kBySecond,
                               {head_, only_, start, start + step * activity.reports_size()},
                               [&](const Row& row) {
                                 AddActivity(row.Integer(0), row.Integer(1), activity);
                                 return absl::OkStatus();
                               });
  }

  Connection& connection_;
  const int64_t head_;
  const int64_t only_;
  IssueSummary summary_;
};

absl::StatusOr<ReportsByValue> CountHosts(Connection& connection, int64_t head) {
  // With GROUP BY, SQLite would sort all the rows.
  ReportsByValue hosts;
  TREEFALL_TRY(
      connection.ForEach("SELECT host, reports FROM hosts WHERE pattern IN" TREEFALL_PATTERNS,
                         {head, 0}, [&](const Row& row) {
                           hosts[row.String(0)] += row.Integer(1);
                           return absl::OkStatus();
                         }));
  return hosts;
}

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

absl::StatusOr<std::vector<v1::IssueChange>> ReadHistory(Connection& connection, int64_t issue,
                                                         int64_t limit) {
  std::vector<v1::IssueChange> history;
  TREEFALL_TRY(connection.ForEach(
      "SELECT message FROM changes WHERE issue = ? ORDER BY number DESC LIMIT ?", {issue, limit},
      [&](const Row& row) { return row.Parse(0, "issue", history.emplace_back()); }));
  std::ranges::reverse(history);
  return history;
}

absl::StatusOr<std::vector<HostSpread>> HostsOf(Connection& connection,
                                                const std::vector<IdMatch>& issues) {
  std::vector<HostSpread> spreads;
  for (const IdMatch& issue : issues) {
    TREEFALL_ASSIGN(const int64_t head, RootOf(connection, issue));
    TREEFALL_ASSIGN(const ReportsByValue hosts, CountHosts(connection, head));
    spreads.push_back(SpreadOf(hosts));
  }
  return spreads;
}

absl::StatusOr<v1::Issue> ReadIssue(Connection& connection, int64_t head,
                                    const v1::Histogram& activity) {
  return IssueReader(connection, head, 0).Read(activity, kShapesInList);
}

absl::StatusOr<v1::GetIssueResponse> GetIssue(Connection& connection, const IdMatch& match,
                                              int64_t now) {
  TREEFALL_ASSIGN(const int64_t head, RootOf(connection, match));
  const v1::Histogram activity = EmptyActivity({}, now);
  v1::GetIssueResponse response;
  IssueReader whole(connection, head, 0);
  TREEFALL_ASSIGN(*response.mutable_issue(), whole.Read(activity, kMostValues));
  TREEFALL_ASSIGN(const ReportsByValue hosts, CountHosts(connection, head));
  whole.summary().AddBreakdown(hosts, response);
  TREEFALL_ASSIGN(const auto history, ReadHistory(connection, head, kMostChanges));
  response.mutable_history()->Assign(history.begin(), history.end());
  TREEFALL_ASSIGN(const std::vector<int64_t> merged,
                  connection.Integers("SELECT number FROM issues WHERE head = ?1 AND number != ?1"
                                      " AND EXISTS (SELECT 1 FROM memberships WHERE issue = number)"
                                      " ORDER BY number LIMIT ?2",
                                      {head, kMostValues}));
  for (const int64_t number : merged) {
    TREEFALL_ASSIGN(*response.add_merged(),
                    IssueReader(connection, head, number).Read(activity, kShapesInList));
  }
  return response;
}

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
