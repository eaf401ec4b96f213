#include "storage/clickhouse/read/report_list.h"

#include <algorithm>
#include <set>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/counts.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {
namespace {

// How much of the past one answer of a tail sorts.
constexpr int64_t kTailSeconds = 60;

std::vector<uint64_t> Distinct(std::span<const Spot> spots, uint64_t (*of)(const Spot&)) {
  std::set<uint64_t> values;
  for (const Spot& spot : spots) values.insert(of(spot));
  return {values.begin(), values.end()};
}

// The first `width` of `range`, or its last.
TimeRange EndOf(const TimeRange& range, int64_t width, bool is_first) {
  const uint64_t span = static_cast<uint64_t>(range.last) - static_cast<uint64_t>(range.first);
  if (width == 0 || std::cmp_less_equal(span, width)) return range;
  return is_first ? TimeRange{range.first, range.first + width}
                  : TimeRange{range.last - width, range.last};
}

// The first of the page and one more.
absl::StatusOr<std::vector<Spot>> FindSpots(const View& view, const Search& search,
                                            const Paging& paging, const std::string& more) {
  TREEFALL_ASSIGN(const Place start, StartOf(paging));
  std::vector<Spot> spots;
  const Slice slice = search.Everything();
  if (slice.scope == "0") return spots;
  TimeRange left = TimeRange::None();
  const auto ends = [&](const char* first, const char* last, const std::string& from) {
    return Select({absl::StrCat("min(", first, ")"), absl::StrCat("max(", last, ")")}) + from +
           " GROUP BY project";
  };
  TREEFALL_TRY(view.Query(
      Union(
          {ends("first_seen", "last_seen", view.FromCounts(AllOf({IsBy(By::kTotal), slice.scope}))),
           ends("time", "time", view.FromReports(AllOf({view.Unsealed(), slice.scope})))}),
      [&](Row& row) { left.Add(row.Range()); }));
  left =
      left.Within(search.filter().times())
          .Within(paging.reverse ? TimeRange{.first = start.time} : TimeRange{.last = start.time});
  const std::string is_on_page =
      paging.page.empty()
          ? ""
          : absl::StrCat("time != ", start.time, " OR arrival ",
                         paging.reverse ? ">= " : "<= ", static_cast<uint64_t>(start.row));
  for (int round = 0; !left.empty() && spots.size() <= paging.size; ++round) {
    const TimeRange window = EndOf(left, WindowWidth(round), paging.reverse);
    TREEFALL_TRY(view.Query(
        absl::StrCat(
            "SELECT ", kSpotColumns, search.From(slice, AllOf({During(window), is_on_page, more})),
            paging.reverse ? " ORDER BY time, arrival" : " ORDER BY time DESC, arrival DESC",
            " LIMIT ", paging.size + 1 - spots.size()),
        [&](Row& row) { spots.push_back(ReadSpot(row)); }));
    if (window.Covers(left)) break;
    left = paging.reverse ? TimeRange{window.last + 1, left.last}
                          : TimeRange{left.first, window.first - 1};
  }
  return spots;
}

// One for each of `spots`. It has no id if the report has gone, or is newer than the view.
absl::StatusOr<std::vector<v1::ReportSummary>> ReadSummaries(const View& view, const Search& search,
                                                             std::span<const Spot> spots) {
  std::vector<v1::ReportSummary> summaries(spots.size());
  TREEFALL_TRY(ReadRows(
      view, spots, {"id", "type", "messages[1]", "origin"}, [&](size_t index, StoredRow& row) {
        const Spot& spot = spots[index];
        const Candidate* candidate = search.Find(spot.project, spot.pattern);
        if (candidate == nullptr) return;
        v1::ReportSummary& summary = summaries[index];
        summary.set_id(std::move(row.texts[0]));
        summary.set_type(std::move(row.texts[1]));
        summary.set_message(std::move(row.texts[2]));
        // A damaged origin must not hide the rest of the list.
        if (!summary.mutable_origin()->ParseFromString(row.texts[3])) summary.clear_origin();
        summary.set_project(candidate->book->name());
        summary.set_time_unix_nanos(spot.place.time);
        for (const IssueState& issue : candidate->book->IssuesOf(*candidate->fact).states)
          summary.add_issues(issue.id);
      }));
  return summaries;
}

absl::StatusOr<v1::ListReportsResponse> ReadPage(const View& view, Blobs& blobs,
                                                 const Selection& selection, const Paging& paging,
                                                 const std::string& more) {
  TREEFALL_ASSIGN(const Search search,
                  Search::Start(view, blobs, selection, Search::Focusing::kWhole));
  TREEFALL_ASSIGN(const std::vector<Spot> spots, FindSpots(view, search, paging, more));
  TREEFALL_ASSIGN(std::vector<v1::ReportSummary> summaries, ReadSummaries(view, search, spots));
  std::vector<Place> places(spots.size());
  std::ranges::transform(spots, places.begin(), &Spot::place);
  v1::ListReportsResponse response;
  auto next = summaries.begin();
  TREEFALL_ASSIGN(*response.mutable_next_page(), FillPage(places, paging, [&](int64_t) -> size_t {
    v1::ReportSummary& summary = *next++;
    return summary.id().empty() ? 0 : (*response.add_reports() = std::move(summary)).ByteSizeLong();
  }));
  return response;
}

// A cursor is the second in which the next report may have been stored, and its least arrival.
std::string From(Place cursor) {
  return AllOf({StoredFrom(cursor.time),
                cursor.row == 0
                    ? ""
                    : absl::StrCat(StoredFrom(cursor.time + 1), " OR arrival >= ", cursor.row)});
}

// The first and the last second in which reports from the cursor on were stored.
absl::StatusOr<TimeRange> SecondsFrom(Cluster& cluster, Place cursor) {
  TimeRange seconds = TimeRange::None();
  TREEFALL_TRY(cluster.Query(
      absl::StrCat("SELECT toInt64(toUInt32(min(stored))), toInt64(toUInt32(max(stored))) FROM ",
                   cluster.Table("reports"), " WHERE hour > ", kIdHour, " AND ", From(cursor),
                   " HAVING count() > 0"),
      [&](Row& row) { seconds = row.Range(); }));
  return seconds;
}

absl::StatusOr<v1::TailResponse> StartTail(Cluster& cluster, Ledger& ledger, Blobs& blobs,
                                           const Selection& selection, size_t recent) {
  TREEFALL_ASSIGN(int64_t start, cluster.Watermark());
  TREEFALL_ASSIGN(const TimeRange latest, SecondsFrom(cluster, {start, 0}));
  if (!latest.empty()) {
    TREEFALL_ASSIGN(start, cluster.Watermark(latest.last));
  }
  v1::TailResponse response;
  response.set_cursor(MarkOf({start, 0}));
  if (recent == 0) return response;
  TREEFALL_ASSIGN(const View view, View::Of(cluster, ledger));
  TREEFALL_ASSIGN(v1::ListReportsResponse page,
                  ReadPage(view, blobs, selection, {recent}, StoredBefore(start)));
  response.mutable_reports()->Swap(page.mutable_reports());
  std::reverse(response.mutable_reports()->pointer_begin(),
               response.mutable_reports()->pointer_end());
  return response;
}

}  // namespace

int64_t WindowWidth(int round) { return round < 4 ? kHourNanos << 3 * round : 0; }

absl::Status ReadRows(const View& view, std::span<const Spot> spots,
                      const std::vector<std::string>& texts,
                      absl::FunctionRef<void(size_t, StoredRow&)> visit) {
  if (spots.empty()) return absl::OkStatus();
  std::map<std::tuple<uint64_t, uint64_t, Place>, size_t> indexes;
  std::set<int64_t> hours;
  TimeRange times = TimeRange::None();
  for (const Spot& spot : spots) {
    indexes[{spot.project, spot.pattern, spot.place}] = &spot - spots.data();
    hours.insert(HourOf(spot.place.time));
    times.Add({spot.place.time, spot.place.time});
  }
  const std::string where = AllOf(
      {In("project", Distinct(spots, [](const Spot& spot) { return spot.project; })),
       In("pattern", Distinct(spots, [](const Spot& spot) { return spot.pattern; })),
       In("arrival", Distinct(spots, [](const Spot& spot) -> uint64_t { return spot.place.row; })),
       absl::StrCat("hour IN (", absl::StrJoin(hours, ","), ")"), Within("time", times)});
  return view.Query(absl::StrCat("SELECT ", kSpotColumns, ", received, ",
                                 absl::StrJoin(texts, ", "), view.FromReports(where, "1")),
                    [&](Row& row) {
                      const Spot spot = ReadSpot(row);
                      StoredRow stored{row.Signed()};
                      while (stored.texts.size() < texts.size()) stored.texts.push_back(row.Text());
                      const auto found = indexes.find({spot.project, spot.pattern, spot.place});
                      if (found != indexes.end()) visit(found->second, stored);
                    });
}

absl::StatusOr<v1::ListReportsResponse> ListReports(const View& view, Blobs& blobs,
                                                    const Selection& selection,
                                                    const Paging& paging) {
  return ReadPage(view, blobs, selection, paging, "");
}

absl::StatusOr<v1::TailResponse> ReportsAfter(Cluster& cluster, Ledger& ledger, Blobs& blobs,
                                              const Selection& selection, const std::string& cursor,
                                              size_t recent) {
  if (cursor.empty()) return StartTail(cluster, ledger, blobs, selection, recent);
  TREEFALL_ASSIGN(const Place given, PlaceOfCursor(cursor));
  if (given.time < 0 || given.time >= UINT32_MAX) {
    return absl::FailedPreconditionError(
        "the daemon has moved to a cluster, and cannot go on from that place; start again");
  }
  v1::TailResponse response;
  response.set_cursor(cursor);
  TREEFALL_ASSIGN(const TimeRange seconds, SecondsFrom(cluster, given));
  if (seconds.empty()) return response;
  TREEFALL_ASSIGN(int64_t end,
                  cluster.Watermark(std::min(seconds.last, seconds.first + kTailSeconds)));
  end = std::min(end, seconds.first + kTailSeconds + 1);
  if (end <= seconds.first) return response;

  TREEFALL_ASSIGN(const View view, View::Of(cluster, ledger));
  TREEFALL_ASSIGN(const Search search,
                  Search::Start(view, blobs, selection, Search::Focusing::kWhole));
  std::vector<Spot> spots;
  std::vector<Place> cursors;
  TREEFALL_TRY(view.Query(
      absl::StrCat("SELECT ", kSpotColumns, ", toInt64(toUInt32(stored)) AS second",
                   search.From(search.Everything(), AllOf({From(given), StoredBefore(end)})),
                   " ORDER BY second, arrival LIMIT ", kTailStep + 1),
      [&](Row& row) {
        spots.push_back(ReadSpot(row));
        cursors.push_back({row.Signed(), spots.back().place.row});
      }));
  TREEFALL_ASSIGN(std::vector<v1::ReportSummary> summaries, ReadSummaries(view, search, spots));
  // One insert may reach two shards in different seconds.
  std::multimap<int64_t, v1::ReportSummary*> by_arrival;
  TREEFALL_ASSIGN(
      const std::string next, FillPage(cursors, {kTailStep}, [&](int64_t arrival) {
        return by_arrival.emplace(arrival, &summaries[by_arrival.size()])->second->ByteSizeLong();
      }));
  for (const auto& [arrival, summary] : by_arrival) {
    if (!summary->id().empty()) *response.add_reports() = std::move(*summary);
  }
  response.set_cursor(next.empty() ? MarkOf({end, 0}) : next);
  return response;
}

}  // namespace treefall::clickhouse
