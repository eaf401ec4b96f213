#include "storage/sqlite/read/report_list.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/pages.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {
namespace {

// The first places of a page, and one more, out of several sorted runs.
class FirstPlaces {
 public:
  FirstPlaces(const Paging& paging, Place start) : before_{&paging}, start_(start) {}

  // When a report must be from to be among them still.
  TimeRange Open() const {
    if (before_.paging->reverse) return {start_.time, IsFull() ? heap_.front().time : INT64_MAX};
    return {IsFull() ? heap_.front().time : INT64_MIN, start_.time};
  }

  // Whether a later place of the same run may still be taken.
  bool Offer(Place place) {
    if (before_(place, start_)) return true;
    if (IsFull()) {
      if (!before_(place, heap_.front())) return false;
      std::ranges::pop_heap(heap_, before_);
      heap_.pop_back();
    }
    heap_.push_back(place);
    std::ranges::push_heap(heap_, before_);
    return true;
  }

  std::vector<Place> Sorted() && {
    std::ranges::sort_heap(heap_, before_);
    return std::move(heap_);
  }

 private:
  struct Before {
    bool operator()(Place a, Place b) const { return ComesBefore(a, b, *paging); }
    const Paging* paging;
  };

  bool IsFull() const { return heap_.size() > before_.paging->size; }

  const Before before_;
  const Place start_;
  std::vector<Place> heap_;  // With the last on top.
};

absl::Status OfferByTime(Connection& connection, Search& search, bool oldest_first,
                         FirstPlaces& first) {
  constexpr Sql kForward =
      "SELECT time, arrival FROM reports WHERE project = ? AND time BETWEEN ? AND ?"
      " ORDER BY time, arrival";
  constexpr Sql kBackward =
      "SELECT time, arrival FROM reports WHERE project = ? AND time BETWEEN ? AND ?"
      " ORDER BY time DESC, arrival DESC";
  for (const auto& [project, name] : search.projects()) {
    const TimeRange times = first.Open().Within(search.filter().times());
    TREEFALL_TRY(connection.While(
        oldest_first ? kForward : kBackward, {project, times.first, times.last},
        [&](const Row& row) { return first.Offer({row.Integer(0), row.Integer(1)}); }));
  }
  return absl::OkStatus();
}

absl::Status OfferByPattern(Search& search, bool oldest_first, FirstPlaces& first) {
  TREEFALL_ASSIGN(std::vector<PatternRow> patterns, search.Candidates());
  // The sooner the page is full, the fewer patterns can still have a place on it.
  std::ranges::sort(patterns, [&](const PatternRow& a, const PatternRow& b) {
    return oldest_first ? a.seen.first < b.seen.first : a.seen.last > b.seen.last;
  });
  for (const PatternRow& pattern : patterns) {
    if (pattern.seen.Within(first.Open()).empty()) continue;
    TREEFALL_ASSIGN(const Scan scan, search.Plan(pattern));
    TREEFALL_TRY(search.Visit(scan, first.Open(), oldest_first,
                              [&](Place place) { return first.Offer(place); }));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<Place>> PlacesOf(Connection& connection, Search& search,
                                            const Paging& paging) {
  TREEFALL_ASSIGN(const Place start, StartOf(paging));
  FirstPlaces first(paging, start);
  TREEFALL_TRY(search.IsPlain() ? OfferByTime(connection, search, paging.reverse, first)
                                : OfferByPattern(search, paging.reverse, first));
  return std::move(first).Sorted();
}

// Returns its size.
absl::StatusOr<size_t> ReadSummary(Connection& connection, Search& search, int64_t arrival,
                                   v1::ReportSummary& summary) {
  TREEFALL_TRY(connection.ForEach(
      "SELECT id, project, time, type, message, pattern, origin FROM reports WHERE arrival = ?",
      {arrival}, [&](const Row& row) -> absl::Status {
        summary.set_id(row.String(0));
        summary.set_project(search.projects().at(row.Integer(1)));
        summary.set_time_unix_nanos(row.Integer(2));
        summary.set_type(row.String(3));
        summary.set_message(row.String(4));
        TREEFALL_ASSIGN(const PatternIssues* issues, search.patterns().Issues(row.Integer(5)));
        for (const IssueState& issue : issues->states) summary.add_issues(issue.id);
        // A damaged origin must not hide the rest of the list.
        const auto origin = search.patterns().Origin(row.Integer(1), row.Integer(6));
        if (origin.ok()) *summary.mutable_origin() = **origin;
        return absl::OkStatus();
      }));
  return summary.ByteSizeLong();
}

// A cursor is the place of the last report that was looked at, by the time that it was received.
// Returns the last report up to `arrival` that was received by `time`. In the store that gave the
// cursor that is the same one; in one that was replaced or restored, the reports after it are new.
absl::StatusOr<Place> LastArrival(Connection& connection, Place limit) {
  Place last{INT64_MIN, 0};
  TREEFALL_TRY(connection.ForEach(
      "SELECT received, arrival FROM reports WHERE arrival <= ? AND received <= ?"
      " ORDER BY arrival DESC LIMIT 1",
      {limit.row, limit.time}, [&](const Row& row) {
        last = {row.Integer(0), row.Integer(1)};
        return absl::OkStatus();
      }));
  return last;
}

absl::StatusOr<v1::TailResponse> StartTail(Connection& connection, const Selection& selection,
                                           size_t recent) {
  v1::TailResponse response;
  TREEFALL_ASSIGN(const Place last, LastArrival(connection, {INT64_MAX, INT64_MAX}));
  response.set_cursor(MarkOf(last));
  if (recent == 0) return response;
  TREEFALL_ASSIGN(v1::ListReportsResponse page, ListReports(connection, selection, {recent}));
  response.mutable_reports()->Swap(page.mutable_reports());
  std::reverse(response.mutable_reports()->pointer_begin(),
               response.mutable_reports()->pointer_end());
  return response;
}

}  // namespace

absl::StatusOr<v1::ListReportsResponse> ListReports(Connection& connection,
                                                    const Selection& selection,
                                                    const Paging& paging) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Reach::kAll));
  TREEFALL_ASSIGN(const std::vector<Place> places, PlacesOf(connection, *search, paging));
  v1::ListReportsResponse response;
  TREEFALL_ASSIGN(*response.mutable_next_page(), FillPage(places, paging, [&](int64_t row) {
    return ReadSummary(connection, *search, row, *response.add_reports());
  }));
  return response;
}

absl::StatusOr<v1::TailResponse> ReportsAfter(Connection& connection, const Selection& selection,
                                              const std::string& cursor, size_t recent) {
  if (cursor.empty()) return StartTail(connection, selection, recent);
  TREEFALL_ASSIGN(const Place given, PlaceOfCursor(cursor));
  TREEFALL_ASSIGN(Place last, LastArrival(connection, given));
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Reach::kNewest));
  v1::TailResponse response;
  size_t bytes = 0;
  TREEFALL_TRY(connection.While(
      "SELECT arrival, received, time, pattern FROM reports WHERE arrival > ?"
      " ORDER BY arrival LIMIT ?",
      {last.row, kTailStep}, [&](const Row& row) -> absl::StatusOr<bool> {
        last = {row.Integer(1), row.Integer(0)};
        TREEFALL_ASSIGN(const bool matches,
                        search->Matches(row.Integer(3), {row.Integer(2), last.row}));
        if (!matches) return true;
        TREEFALL_ASSIGN(const size_t size,
                        ReadSummary(connection, *search, last.row, *response.add_reports()));
        bytes += size;
        return bytes < kPageBytes;
      }));
  response.set_cursor(MarkOf(last));
  return response;
}

}  // namespace treefall::sqlite
