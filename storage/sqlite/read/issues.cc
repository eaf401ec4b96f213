// Builds issues from their patterns' counts, and lists them.
#include "storage/sqlite/read/queries.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/responses.h"
#include "storage/model/summaries.h"
#include "storage/model/time_ranges.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {
namespace {

// Select the memberships and patterns of merge root ?1. A nonzero ?2 limits them to that one issue
// and its keys.
#define TREEFALL_MEMBERSHIPS                                      \
  " FROM issues i CROSS JOIN memberships m ON m.issue = i.number" \
  " AND i.head = ?1 AND ?2 IN (0, i.number, i.owner)"
#define TREEFALL_PATTERNS " (SELECT m.pattern" TREEFALL_MEMBERSHIPS ")"

class IssueReader {
 public:
  IssueReader(Connection& connection, int64_t root, int64_t member)
      : connection_(connection), root_(root), member_(member) {}

  absl::StatusOr<v1::Issue> Read(const v1::Histogram& activity, int64_t max_shapes) {
    TREEFALL_TRY(ReadPatterns());
    v1::Issue issue;
    TREEFALL_TRY(connection_.ForEach(
        "SELECT name, id, coalesce((SELECT key FROM issues k WHERE head = i.head AND owner = "
        "i.number"
        "  AND EXISTS (SELECT 1 FROM memberships WHERE issue = k.number)"
        "  ORDER BY number DESC LIMIT 1), key), triage FROM issues i"
        " JOIN projects p ON p.number = i.project WHERE i.number = ?",
        {member_ != 0 ? member_ : root_}, [&](const Row& row) -> absl::Status {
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
  // Reads a count from the four columns that start at `first`.
  static ReportCount ReadCount(const Row& row, int first) {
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
        {root_, member_}, [&](const Row& row) {
          const bool is_first = std::exchange(pattern, row.Integer(0)) != row.Integer(0);
          if (is_first) {
            LeafLocation leaf{row.String(2), row.String(3), row.String(4)};
            if (!row.IsNull(5)) leaf.line = static_cast<int32_t>(row.Integer(5));
            summary_.AddPattern(row.String(6), row.String(7), ReadCount(row, 8), std::move(leaf));
          }
          return ReadShapes(pattern, row.Integer(1), is_first);
        });
  }

  absl::Status ReadShapes(int64_t pattern, int64_t leaf, bool is_first_leaf) {
    return connection_.ForEach(
        "SELECT shape, message, reports, last_seen, last_seen, newest FROM shapes"
        " WHERE pattern = ? AND leaf = ?",
        {pattern, leaf}, [&](const Row& row) {
          ReportCount count = ReadCount(row, 2);
          count.message = row.String(1);
          summary_.AddShape(row.String(0), count, is_first_leaf);
        });
  }

  absl::Status ReadActivity(v1::Histogram& activity) {
    constexpr Sql kByHour =
        "SELECT hour * 3600, reports FROM hours WHERE pattern IN" TREEFALL_PATTERNS
        " AND hour >= ?3 / 3600 AND hour < ?4 / 3600";
    constexpr Sql kBySecond =
        // The index alone answers for a pattern without repeats.
        "SELECT time / 1000000000, iif(p.repeats > 0, 1 + r.repeats, 1) FROM patterns p"
        " CROSS JOIN reports r ON r.pattern = p.number WHERE p.number IN" TREEFALL_PATTERNS
        " AND time >= ?3 * 1000000000 AND time < ?4 * 1000000000 UNION ALL"
        " SELECT time / 1000000000, reports FROM minutes WHERE pattern IN" TREEFALL_PATTERNS
        " AND time >= ?3 * 1000000000 AND time < ?4 * 1000000000";
    const int64_t start = activity.start_unix_nanos() / kSecondNanos;
    const int64_t step = Signed(activity.step_seconds());
    return connection_.ForEach(
        step % kHourSeconds == 0 ? kByHour : kBySecond,
        {root_, member_, start, start + step * activity.reports_size()},
        [&](const Row& row) { AddActivity(row.Integer(0), row.Integer(1), activity); });
  }

  Connection& connection_;
  const int64_t root_;
  const int64_t member_;
  IssueSummary summary_;
};

absl::StatusOr<ReportsByValue> CountHosts(Connection& connection, int64_t root) {
  // Sum here, because GROUP BY would make SQLite sort all the rows.
  ReportsByValue hosts;
  TREEFALL_TRY(connection.ForEach(
      "SELECT host, reports FROM hosts WHERE pattern IN" TREEFALL_PATTERNS, {root, 0},
      [&](const Row& row) { hosts[row.String(0)] += row.Integer(1); }));
  return hosts;
}

absl::Status AddHistory(Connection& connection, int64_t root, v1::GetIssueResponse& response) {
  auto& history = *response.mutable_history();
  TREEFALL_TRY(connection.While(
      "SELECT issue, message FROM changes WHERE issue IN (SELECT number FROM issues WHERE head = ?)"
      " ORDER BY number DESC",
      {root}, [&](const Row& row) -> absl::StatusOr<bool> {
        v1::IssueChange& entry = *history.Add();
        TREEFALL_TRY(row.Parse(1, "issue", entry));
        if (row.Integer(0) != root && !IsShownByMergeRoot(entry)) history.RemoveLast();
        return history.size() < kMaxHistoryEntries;
      }));
  std::reverse(history.pointer_begin(), history.pointer_end());
  return absl::OkStatus();
}

using Order = v1::ListIssuesRequest::Order;

// Returns the position and id of each merge root whose triage state matches, in order from the
// start of the page.
absl::StatusOr<std::vector<std::pair<ListPosition, uint64_t>>> SortedRoots(Connection& connection,
                                                                           Search& search,
                                                                           Order order,
                                                                           const Paging& paging) {
  TREEFALL_ASSIGN(const ListPosition start, PageStart(paging));
  const TimeRange& times = search.filter().times();
  std::vector<std::pair<ListPosition, uint64_t>> roots;
  IssueState state;
  for (const auto& [project, name] : search.projects()) {
    TREEFALL_TRY(connection.ForEach(
        "SELECT number, id, triage, reports, first_seen, last_seen FROM issues"
        " WHERE project = ? AND head = number AND last_seen >= ? AND first_seen <= ?",
        {project, times.first, times.last}, [&](const Row& row) {
          const ListPosition position = PositionOfIssue(
              order, row.Integer(3), {row.Integer(4), row.Integer(5)}, row.Integer(0));
          if (ComesBefore(position, start, paging)) return absl::OkStatus();
          const uint64_t id = row.IssueId(1);
          state.id = IssueIdText(id);
          TREEFALL_TRY(row.Parse(2, "issue", state.triage));
          if (search.filter().AllowsIssues({&state, 1})) roots.emplace_back(position, id);
          return absl::OkStatus();
        }));
  }
  std::ranges::sort(
      roots, [&](const auto& a, const auto& b) { return ComesBefore(a.first, b.first, paging); });
  return roots;
}

absl::StatusOr<bool> HasMatch(Connection& connection, Search& search, int64_t root, uint64_t id) {
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search.CandidatesOf(root));
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const ScanPlan scan, search.Plan(pattern, id));
    bool found = scan.MatchesAll();
    if (!found) {
      TREEFALL_TRY(search.Visit(scan, {}, /*oldest_first=*/false, [&](ListPosition) {
        found = true;
        return false;
      }));
    }
    if (!found && pattern.removed > 0 && scan.body.empty()) {
      TREEFALL_ASSIGN(const CellCounts cells, CountCells(connection, search, scan, {}));
      found = !cells.empty();
    }
    if (found) return true;
  }
  return false;
}

absl::StatusOr<uint64_t> DroppedReports(Connection& connection, const Search& search) {
  // Sum here, because senders choose these numbers and SQLite's sum() fails on overflow.
  uint64_t dropped = 0;
  for (const auto& [project, name] : search.projects()) {
    TREEFALL_TRY(connection.ForEach(
        "SELECT total FROM losses WHERE project = ?", {project},
        [&](const Row& row) { AddDropped(row.Integer(0), dropped, UINT64_MAX); }));
  }
  return dropped;
}

}  // namespace

absl::StatusOr<std::vector<HostSummary>> HostsOf(Connection& connection,
                                                 const std::vector<IdMatch>& issues) {
  std::vector<HostSummary> summaries;
  for (const IdMatch& issue : issues) {
    TREEFALL_ASSIGN(const int64_t root, RootOf(connection, issue));
    TREEFALL_ASSIGN(const ReportsByValue hosts, CountHosts(connection, root));
    summaries.push_back(SummarizeHosts(hosts));
  }
  return summaries;
}

absl::StatusOr<v1::Issue> ReadIssue(Connection& connection, int64_t root,
                                    const v1::Histogram& activity) {
  return IssueReader(connection, root, 0).Read(activity, kMaxShapesInList);
}

absl::StatusOr<v1::GetIssueResponse> GetIssue(Connection& connection, const IdMatch& match,
                                              int64_t now) {
  TREEFALL_ASSIGN(const int64_t root, RootOf(connection, match));
  const v1::Histogram activity = EmptyActivity({}, now);
  v1::GetIssueResponse response;
  IssueReader whole(connection, root, 0);
  TREEFALL_ASSIGN(*response.mutable_issue(), whole.Read(activity, kMaxBreakdownValues));
  TREEFALL_ASSIGN(const ReportsByValue hosts, CountHosts(connection, root));
  whole.summary().AddBreakdown(hosts, response);
  TREEFALL_TRY(AddHistory(connection, root, response));
  TREEFALL_ASSIGN(const std::vector<int64_t> merged,
                  connection.Integers("SELECT DISTINCT coalesce(owner, number) AS shown FROM issues"
                                      " WHERE head = ?1 AND shown != ?1"
                                      " AND EXISTS (SELECT 1 FROM memberships WHERE issue = number)"
                                      " ORDER BY shown LIMIT ?2",
                                      {root, kMaxBreakdownValues}));
  for (const int64_t number : merged) {
    TREEFALL_ASSIGN(*response.add_merged(),
                    IssueReader(connection, root, number).Read(activity, kMaxShapesInList));
  }
  return response;
}

absl::StatusOr<v1::ListIssuesResponse> ListIssues(Connection& connection,
                                                  const Selection& selection, Order order,
                                                  const Paging& paging, int64_t now) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Scope::kAll));
  TREEFALL_ASSIGN(const auto roots, SortedRoots(connection, *search, order, paging));
  std::vector<ListPosition> positions;
  for (const auto& [position, id] : roots) {
    if (positions.size() > paging.size) break;
    TREEFALL_ASSIGN(const bool matches, HasMatch(connection, *search, position.row, id));
    if (matches) positions.push_back(position);
  }

  const v1::Histogram activity = EmptyActivity(search->filter().times(), now);
  v1::ListIssuesResponse response;
  TREEFALL_ASSIGN(*response.mutable_next_page(),
                  FillPage(positions, paging, [&](int64_t root) -> absl::StatusOr<size_t> {
                    v1::Issue& issue = *response.add_issues();
                    TREEFALL_ASSIGN(issue, ReadIssue(connection, root, activity));
                    return issue.ByteSizeLong();
                  }));
  TREEFALL_ASSIGN(const uint64_t dropped, DroppedReports(connection, *search));
  response.set_dropped_reports(dropped);
  return response;
}

}  // namespace treefall::sqlite
