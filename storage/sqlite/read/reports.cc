// Reads reports and their sources, lists reports, and follows new ones for `tail`.
#include "storage/sqlite/read/queries.h"

#include <algorithm>
#include <map>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/model/responses.h"
#include "storage/model/summaries.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/pattern_reader.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {
namespace {

absl::StatusOr<v1::Report> ReadReport(Connection& connection, PatternReader& patterns,
                                      int64_t arrival) {
  v1::Report report;
  TREEFALL_TRY(connection.ForEach(
      "SELECT id, coalesce(first_time, time), received, project, pattern, origin, type, message,"
      " body FROM reports WHERE arrival = ?",
      {arrival}, [&](const Row& row) -> absl::Status {
        const int64_t project = row.Integer(3);
        const int64_t pattern = row.Integer(4);
        TREEFALL_TRY(UnpackBody(row.Bytes(8), row.Bytes(6), row.Bytes(7), report));
        report.set_id(row.String(0));
        report.set_time_unix_nanos(row.Integer(1));
        report.set_received_unix_nanos(row.Integer(2));
        TREEFALL_ASSIGN(const v1::Origin* origin, patterns.Origin(project, row.Integer(5)));
        *report.mutable_origin() = *origin;
        TREEFALL_ASSIGN(const PatternIssues* issues, patterns.Issues(pattern));
        for (const IssueState& issue : issues->states) report.add_issues(issue.id);
        return patterns.AddStacks(project, pattern, report);
      }));
  if (report.id().empty()) return Damaged("report");
  return report;
}

// Returns the report count of each pattern of the issues in `matches`.
absl::StatusOr<std::map<int64_t, uint64_t>> PatternsOfIssues(Connection& connection,
                                                             const std::vector<IdMatch>& matches) {
  std::map<int64_t, uint64_t> reports;
  for (const IdMatch& match : matches) {
    if (match.kind != IdMatch::Kind::kIssue) continue;
    TREEFALL_ASSIGN(const int64_t root, RootOf(connection, match));
    TREEFALL_TRY(connection.ForEach(
        "SELECT p.number, p.reports FROM issues i JOIN memberships m ON m.issue = i.number"
        " JOIN patterns p ON p.number = m.pattern WHERE i.head = ?",
        {root}, [&](const Row& row) { reports[row.Integer(0)] = row.Integer(1); }));
  }
  return reports;
}

// Merges several sorted runs, keeping enough positions for one page and one more.
class PageCollector {
 public:
  PageCollector(const Paging& paging, ListPosition start) : before_{&paging}, start_(start) {}

  // Returns the time range in which a report could still get onto the page.
  TimeRange OpenRange() const {
    if (before_.paging->reverse) return {start_.time, IsFull() ? heap_.front().time : INT64_MAX};
    return {IsFull() ? heap_.front().time : INT64_MIN, start_.time};
  }

  // Returns whether a later position of the same run could still be accepted.
  bool Offer(ListPosition position) {
    if (before_(position, start_)) return true;
    if (IsFull()) {
      if (!before_(position, heap_.front())) return false;
      std::ranges::pop_heap(heap_, before_);
      heap_.pop_back();
    }
    heap_.push_back(position);
    std::ranges::push_heap(heap_, before_);
    return true;
  }

  std::vector<ListPosition> Sorted() && {
    std::ranges::sort_heap(heap_, before_);
    return std::move(heap_);
  }

 private:
  struct Before {
    bool operator()(ListPosition a, ListPosition b) const { return ComesBefore(a, b, *paging); }
    const Paging* paging;
  };

  bool IsFull() const { return heap_.size() > before_.paging->size; }

  const Before before_;
  const ListPosition start_;
  std::vector<ListPosition> heap_;  // The last position is on top.
};

absl::Status OfferByTime(Connection& connection, Search& search, bool oldest_first,
                         PageCollector& page) {
  constexpr Sql kForward =
      "SELECT time, arrival FROM reports WHERE project = ? AND time BETWEEN ? AND ?"
      " ORDER BY time, arrival";
  constexpr Sql kBackward =
      "SELECT time, arrival FROM reports WHERE project = ? AND time BETWEEN ? AND ?"
      " ORDER BY time DESC, arrival DESC";
  for (const auto& [project, name] : search.projects()) {
    const TimeRange times = page.OpenRange().Intersection(search.filter().times());
    TREEFALL_TRY(connection.While(
        oldest_first ? kForward : kBackward, {project, times.first, times.last},
        [&](const Row& row) { return page.Offer({row.Integer(0), row.Integer(1)}); }));
  }
  return absl::OkStatus();
}

absl::Status OfferByPattern(Search& search, bool oldest_first, PageCollector& page) {
  TREEFALL_ASSIGN(std::vector<PatternRow> patterns, search.Candidates());
  // The sooner the page fills, the more patterns can be skipped.
  std::ranges::sort(patterns, [&](const PatternRow& a, const PatternRow& b) {
    return oldest_first ? a.seen.first < b.seen.first : a.seen.last > b.seen.last;
  });
  for (const PatternRow& pattern : patterns) {
    if (pattern.seen.Intersection(page.OpenRange()).empty()) continue;
    TREEFALL_ASSIGN(const ScanPlan scan, search.Plan(pattern));
    TREEFALL_TRY(search.Visit(scan, page.OpenRange(), oldest_first,
                              [&](ListPosition position) { return page.Offer(position); }));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<ListPosition>> FindPagePositions(Connection& connection, Search& search,
                                                            const Paging& paging) {
  TREEFALL_ASSIGN(const ListPosition start, PageStart(paging));
  PageCollector page(paging, start);
  TREEFALL_TRY(search.HasOnlyProjectAndTime()
                   ? OfferByTime(connection, search, paging.reverse, page)
                   : OfferByPattern(search, paging.reverse, page));
  return std::move(page).Sorted();
}

// Returns the summary's encoded size.
absl::StatusOr<size_t> ReadSummary(Connection& connection, Search& search, int64_t arrival,
                                   v1::ReportSummary& summary) {
  TREEFALL_TRY(connection.ForEach(
      "SELECT id, project, coalesce(first_time, time), type, message, pattern, origin, repeats"
      " FROM reports WHERE arrival = ?",
      {arrival}, [&](const Row& row) -> absl::Status {
        summary.set_id(row.String(0));
        summary.set_project(search.projects().at(row.Integer(1)));
        summary.set_time_unix_nanos(row.Integer(2));
        summary.set_type(row.String(3));
        summary.set_message(row.String(4));
        summary.set_repeats(row.Integer(7));
        TREEFALL_ASSIGN(const PatternIssues* issues, search.patterns().Issues(row.Integer(5)));
        for (const IssueState& issue : issues->states) summary.add_issues(issue.id);
        // A damaged origin must not hide the rest of the list.
        const auto origin = search.patterns().Origin(row.Integer(1), row.Integer(6));
        if (origin.ok()) *summary.mutable_origin() = **origin;
        return absl::OkStatus();
      }));
  return summary.ByteSizeLong();
}

// A tail's cursor holds the receive time and arrival number of the last report examined. Returns
// the last report that exceeds neither. That is normally the cursor's own report. If the store was
// replaced or restored, it is the report after which all reports are new.
absl::StatusOr<ListPosition> LastArrival(Connection& connection, ListPosition limit) {
  ListPosition last{INT64_MIN, 0};
  TREEFALL_TRY(connection.ForEach(
      "SELECT received, arrival FROM reports WHERE arrival <= ? AND received <= ?"
      " ORDER BY arrival DESC LIMIT 1",
      {limit.row, limit.time}, [&](const Row& row) { last = {row.Integer(0), row.Integer(1)}; }));
  return last;
}

absl::StatusOr<v1::TailResponse> StartTail(Connection& connection, const Selection& selection,
                                           size_t recent) {
  v1::TailResponse response;
  TREEFALL_ASSIGN(const ListPosition last, LastArrival(connection, {INT64_MAX, INT64_MAX}));
  response.set_cursor(EncodePosition(last));
  if (recent == 0) return response;
  TREEFALL_ASSIGN(v1::ListReportsResponse page, ListReports(connection, selection, {recent}));
  response.mutable_reports()->Swap(page.mutable_reports());
  std::reverse(response.mutable_reports()->pointer_begin(),
               response.mutable_reports()->pointer_end());
  return response;
}

}  // namespace

absl::StatusOr<v1::Report> GetReport(Connection& connection, const IdMatch& match) {
  TREEFALL_ASSIGN(std::optional<int64_t> row, RowOf(connection, match));
  if (match.kind == IdMatch::Kind::kIssue) {
    TREEFALL_ASSIGN(
        row, connection.Integer(
                 "SELECT arrival FROM reports WHERE pattern = ("
                 " SELECT p.number FROM issues named JOIN issues i USING (head)"
                 " JOIN memberships m ON m.issue = i.number JOIN patterns p ON p.number = m.pattern"
                 " WHERE named.number = ? AND p.reports > p.removed"
                 " ORDER BY p.last_seen DESC, p.newest DESC LIMIT 1"
                 ") ORDER BY time DESC, arrival DESC LIMIT 1",
                 {*row}));
  }
  if (!row) return absl::NotFoundError(absl::StrCat("no report is stored for ", match.id));
  PatternReader patterns(connection);
  TREEFALL_ASSIGN(v1::Report report, ReadReport(connection, patterns, *row));
  report.set_project(match.project);
  return report;
}

absl::Status VisitReports(Connection& connection, const std::vector<IdMatch>& matches,
                          WeightedVisitor visit) {
  PatternReader patterns(connection);
  int64_t exceptions = 0;
  const auto visit_one = [&](int64_t arrival, std::optional<uint64_t> weight) -> absl::Status {
    TREEFALL_ASSIGN(const v1::Report report, ReadReport(connection, patterns, arrival));
    exceptions += report.exceptions_size();
    visit(report, weight.value_or(1 + report.repeats()));
    return absl::OkStatus();
  };

  TREEFALL_ASSIGN(const auto whole_patterns, PatternsOfIssues(connection, matches));
  for (const auto& [pattern, reports] : whole_patterns) {
    TREEFALL_ASSIGN(
        const std::vector<int64_t> newest,
        connection.Integers("SELECT arrival FROM reports WHERE pattern = ?"
                            " ORDER BY time DESC, arrival DESC LIMIT ?",
                            {pattern, ExamplesPerPattern(std::ssize(whole_patterns), exceptions)}));
    for (size_t i = newest.size(); i-- > 0;) {
      TREEFALL_TRY(visit_one(newest[i], WeightOfExample(i, newest.size(), reports)));
    }
  }

  absl::flat_hash_set<int64_t> seen;
  for (const IdMatch& match : matches) {
    if (match.kind != IdMatch::Kind::kReport) continue;
    TREEFALL_ASSIGN(const int64_t arrival, RowOf(connection, match));
    TREEFALL_ASSIGN(
        const int64_t pattern,
        connection.IntegerOrZero("SELECT pattern FROM reports WHERE arrival = ?", {arrival}));
    if (whole_patterns.contains(pattern) || !seen.insert(arrival).second) continue;
    TREEFALL_TRY(visit_one(arrival, std::nullopt));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<std::string>> MissingSources(Connection& connection,
                                                        std::string_view project,
                                                        const std::vector<std::string>& hashes) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  std::vector<std::string> missing;
  for (const std::string& hash : hashes) {
    TREEFALL_ASSIGN(
        const bool found,
        connection.Exists("SELECT 1 FROM sources WHERE project = ? AND hash = ?", {number, hash}));
    if (!found) missing.push_back(hash);
  }
  return missing;
}

absl::StatusOr<std::vector<v1::Source>> GetSources(Connection& connection, std::string_view project,
                                                   const std::vector<std::string>& hashes) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  std::vector<v1::Source> sources;
  const auto add = [&](const Row& row) -> absl::Status {
    TREEFALL_ASSIGN(const std::string message, Unpack(row.Bytes(0)));
    return sources.emplace_back().ParseFromString(message) ? absl::OkStatus() : Damaged("source");
  };
  for (const std::string& hash : hashes) {
    TREEFALL_TRY(connection.ForEach("SELECT packed FROM sources WHERE project = ? AND hash = ?",
                                    {number, hash}, add));
  }
  return sources;
}

absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
    Connection& connection, std::string_view project, const std::vector<ContentId>& ids) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  absl::flat_hash_map<ContentId, v1::Code> codes;
  for (const ContentId id : ids) {
    if (codes.contains(id)) continue;
    TREEFALL_TRY(connection.ForEach(
        "SELECT message FROM codes WHERE project = ? AND id = ?", {number, Signed(id)},
        [&](const Row& row) { return row.Parse(0, "code", codes[id]); }));
  }
  return codes;
}

absl::StatusOr<v1::ListReportsResponse> ListReports(Connection& connection,
                                                    const Selection& selection,
                                                    const Paging& paging) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Scope::kAll));
  TREEFALL_ASSIGN(const std::vector<ListPosition> positions,
                  FindPagePositions(connection, *search, paging));
  v1::ListReportsResponse response;
  TREEFALL_ASSIGN(*response.mutable_next_page(), FillPage(positions, paging, [&](int64_t row) {
    return ReadSummary(connection, *search, row, *response.add_reports());
  }));
  return response;
}

absl::StatusOr<v1::TailResponse> ReportsAfter(Connection& connection, const Selection& selection,
                                              const std::string& cursor, size_t recent) {
  if (cursor.empty()) return StartTail(connection, selection, recent);
  TREEFALL_ASSIGN(const ListPosition given, PositionOfCursor(cursor));
  TREEFALL_ASSIGN(ListPosition last, LastArrival(connection, given));
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Scope::kFew));
  v1::TailResponse response;
  size_t bytes = 0;
  TREEFALL_TRY(connection.While(
      "SELECT arrival, received, time, pattern FROM reports WHERE arrival > ?"
      " ORDER BY arrival LIMIT ?",
      {last.row, kMaxTailReports}, [&](const Row& row) -> absl::StatusOr<bool> {
        last = {row.Integer(1), row.Integer(0)};
        TREEFALL_ASSIGN(const bool matches,
                        search->Matches(row.Integer(3), {row.Integer(2), last.row}));
        if (!matches) return true;
        TREEFALL_ASSIGN(const size_t size,
                        ReadSummary(connection, *search, last.row, *response.add_reports()));
        bytes += size;
        return bytes < kMaxPageBytes;
      }));
  response.set_cursor(EncodePosition(last));
  return response;
}

}  // namespace treefall::sqlite
