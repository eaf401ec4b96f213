#include <algorithm>
#include <map>
#include <set>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/counts.h"
#include "storage/clickhouse/read/queries.h"
#include "storage/clickhouse/read/search.h"
#include "storage/model/report_body.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

// One call of ReportsAfter sorts at most this many seconds of stored reports.
constexpr int64_t kTailSeconds = 60;
constexpr size_t kReportsAtOnce = 1000;

// Identifies a report's row. `place` holds the report's time and arrival.
struct ReportRef {
  uint64_t project;
  uint64_t pattern;
  ListPosition place;
};

using RefsByPattern = std::map<uint64_t, std::vector<ReportRef>>;

constexpr char kRefColumns[] = "project, pattern, time, arrival";
ReportRef ReadRef(Row& row) { return {row.Number(), row.Number(), {row.Signed(), row.Signed()}}; }

struct StoredRow {
  int64_t received, time;
  uint64_t repeats;
  std::vector<std::string> texts;
};

std::vector<uint64_t> Distinct(std::span<const ReportRef> refs, uint64_t (*of)(const ReportRef&)) {
  std::set<uint64_t> values;
  for (const ReportRef& ref : refs) values.insert(of(ref));
  return {values.begin(), values.end()};
}

// For each of `refs` that is still stored, calls `visit` with its index and the columns `texts`.
absl::Status ReadRows(const View& view, std::span<const ReportRef> refs,
                      const std::vector<std::string>& texts,
                      absl::FunctionRef<void(size_t, StoredRow&)> visit) {
  if (refs.empty()) return absl::OkStatus();
  std::map<std::tuple<uint64_t, uint64_t, ListPosition>, size_t> indexes;
  std::set<int64_t> hours;
  TimeRange times = TimeRange::None();
  for (const ReportRef& ref : refs) {
    indexes[{ref.project, ref.pattern, ref.place}] = &ref - refs.data();
    hours.insert(HourOf(ref.place.time));
    times.Add({ref.place.time, ref.place.time});
  }
  const std::string where =
      AllOf({In("project", Distinct(refs, [](const ReportRef& ref) { return ref.project; })),
             In("pattern", Distinct(refs, [](const ReportRef& ref) { return ref.pattern; })),
             In("arrival",
                Distinct(refs, [](const ReportRef& ref) -> uint64_t { return ref.place.row; })),
             absl::StrCat("hour IN (", absl::StrJoin(hours, ","), ")"), Within("time", times)});
  const std::string sql =
      absl::StrCat("SELECT ", kRefColumns, ", received, ", kFirstTimeOfRow, ", ", kRepeatsOfRow,
                   ", ", absl::StrJoin(texts, ", "), view.FromReports(where, "1"));
  return view.Query(sql, [&](Row& row) {
    const ReportRef ref = ReadRef(row);
    StoredRow stored{row.Signed(), row.Signed(), row.Number()};
    while (stored.texts.size() < texts.size()) stored.texts.push_back(row.Text());
    const auto found = indexes.find({ref.project, ref.pattern, ref.place});
    if (found != indexes.end()) visit(found->second, stored);
  });
}

// ClickHouse sorts all rows that it reads, so the newest reports are looked for in a growing window
// of time. Returns the window's width in each round: first an hour, and finally 0 for no limit.
int64_t WindowWidth(int round) { return round < 4 ? kHourNanos << 3 * round : 0; }

// Returns the first or the last `width` of `range`.
TimeRange WindowAtEnd(const TimeRange& range, int64_t width, bool is_first) {
  const uint64_t span = static_cast<uint64_t>(range.last) - static_cast<uint64_t>(range.first);
  if (width == 0 || std::cmp_less_equal(span, width)) return range;
  return is_first ? TimeRange{range.first, range.first + width}
                  : TimeRange{range.last - width, range.last};
}

// Finds the reports of one page, and one more.
absl::StatusOr<std::vector<ReportRef>> FindPageRefs(const View& view, const Search& search,
                                                    const Paging& paging, const std::string& more) {
  TREEFALL_ASSIGN(const ListPosition start, PageStart(paging));
  std::vector<ReportRef> refs;
  const Slice slice = search.Everything();
  if (slice.scope == "0") return refs;
  TimeRange left = TimeRange::None();
  const auto ends = [&](const char* first, const char* last, const std::string& from) {
    return Select({absl::StrCat("min(", first, ")"), absl::StrCat("max(", last, ")")}) + from +
           " GROUP BY project";
  };
  TREEFALL_TRY(view.Query(
      Union(
          {ends("first_seen", "last_seen", view.FromCounts(AllOf({IsBy(By::kTotal), slice.scope}))),
           ends("time", "time", view.FromReports(AllOf({view.IsUncounted(), slice.scope})))}),
      [&](Row& row) { left.Add(row.Range()); }));
  left = left.Intersection(search.filter().times())
             .Intersection(paging.reverse ? TimeRange{.first = start.time}
                                          : TimeRange{.last = start.time});
  const std::string is_on_page =
      paging.page.empty()
          ? ""
          : absl::StrCat("time != ", start.time, " OR arrival ",
                         paging.reverse ? ">= " : "<= ", static_cast<uint64_t>(start.row));
  for (int round = 0; !left.empty() && refs.size() <= paging.size; ++round) {
    const TimeRange window = WindowAtEnd(left, WindowWidth(round), paging.reverse);
    TREEFALL_TRY(view.Query(
        absl::StrCat(
            "SELECT ", kRefColumns, search.From(slice, AllOf({During(window), is_on_page, more})),
            paging.reverse ? " ORDER BY time, arrival" : " ORDER BY time DESC, arrival DESC",
            " LIMIT ", paging.size + 1 - refs.size()),
        [&](Row& row) { refs.push_back(ReadRef(row)); }));
    if (window.Covers(left)) break;
    left = paging.reverse ? TimeRange{window.last + 1, left.last}
                          : TimeRange{left.first, window.first - 1};
  }
  return refs;
}

// Returns a summary for each of `refs`, with no id if the report is removed or newer than the view.
absl::StatusOr<std::vector<v1::ReportSummary>> ReadSummaries(const View& view, const Search& search,
                                                             std::span<const ReportRef> refs) {
  std::vector<v1::ReportSummary> summaries(refs.size());
  TREEFALL_TRY(ReadRows(
      view, refs, {"id", "type", "messages[1]", "origin"}, [&](size_t index, StoredRow& row) {
        const ReportRef& ref = refs[index];
        const Candidate* candidate = search.Find(ref.project, ref.pattern);
        if (candidate == nullptr) return;
        v1::ReportSummary& summary = summaries[index];
        summary.set_id(std::move(row.texts[0]));
        summary.set_type(std::move(row.texts[1]));
        summary.set_message(std::move(row.texts[2]));
        // A damaged origin must not hide the rest of the list.
        if (!summary.mutable_origin()->ParseFromString(row.texts[3])) summary.clear_origin();
        summary.set_project(candidate->project->name());
        summary.set_time_unix_nanos(row.time);
        summary.set_repeats(row.repeats);
        for (const IssueState& issue : candidate->project->IssuesOf(*candidate->fact).states)
          summary.add_issues(issue.id);
      }));
  return summaries;
}

// Selects the reports from a cursor on. A cursor is a `stored` second and the lowest arrival in it.
std::string FromCursor(ListPosition cursor) {
  return AllOf({StoredFrom(cursor.time),
                cursor.row == 0
                    ? ""
                    : absl::StrCat(StoredFrom(cursor.time + 1), " OR arrival >= ", cursor.row)});
}

// The first and the last second in which reports from the cursor on were stored.
absl::StatusOr<TimeRange> SecondsFrom(Cluster& cluster, ListPosition cursor) {
  TimeRange seconds = TimeRange::None();
  TREEFALL_TRY(cluster.Query(
      absl::StrCat("SELECT toInt64(toUInt32(min(stored))), toInt64(toUInt32(max(stored))) FROM ",
                   cluster.Table("reports"), " WHERE hour > ", kIdHour, " AND ", FromCursor(cursor),
                   " HAVING count() > 0"),
      [&](Row& row) { seconds = row.Range(); }));
  return seconds;
}

absl::StatusOr<v1::TailResponse> StartTail(Database& db, const Selection& selection,
                                           size_t recent) {
  TREEFALL_ASSIGN(int64_t start, db.cluster.Watermark());
  TREEFALL_ASSIGN(const TimeRange latest, SecondsFrom(db.cluster, {start, 0}));
  if (!latest.empty()) {
    TREEFALL_ASSIGN(start, db.cluster.Watermark(latest.last));
  }
  v1::TailResponse response;
  response.set_cursor(EncodePosition({start, 0}));
  if (recent == 0) return response;
  TREEFALL_ASSIGN(const View view, db.FreshView());
  TREEFALL_ASSIGN(v1::ListReportsResponse page,
                  ListReports(view, selection, {recent}, StoredBefore(start)));
  response.mutable_reports()->Swap(page.mutable_reports());
  std::reverse(response.mutable_reports()->pointer_begin(),
               response.mutable_reports()->pointer_end());
  return response;
}

absl::StatusOr<ReportRef> FindRef(const View& view, const Project& project, const IdMatch& report) {
  std::optional<ReportRef> ref;
  TREEFALL_TRY(view.Query(
      "SELECT project, owner, time, arrival" +
          view.FromIds(absl::StrCat("project = ", project.key(), " AND is_gone = 0 AND id = ",
                                    Quoted(absl::HexStringToBytes(report.id)))),
      [&](Row& row) { ref = ReadRef(row); }));
  if (!ref || project.Find<PatternFact>(ref->pattern) == nullptr) return IdNotFound(report);
  return *ref;
}

// Visits the reports in order, complete except for their project. Skips removed reports.
absl::Status ReadReports(const View& view, const Project& project, std::span<const ReportRef> refs,
                         absl::FunctionRef<void(size_t, v1::Report&)> visit) {
  std::vector<Pattern> patterns;
  patterns.reserve(refs.size());
  for (const ReportRef& ref : refs)
    patterns.push_back({ref.pattern, project.Find<PatternFact>(ref.pattern)});
  TREEFALL_ASSIGN(const auto stacks, view.blobs().GetStacks(project, patterns));
  std::vector<StoredRow> rows(refs.size());
  TREEFALL_TRY(ReadRows(view, refs, {"id", "type", "messages[1]", "origin", "body"},
                        [&](size_t index, StoredRow& row) { rows[index] = std::move(row); }));
  for (size_t i = 0; i < refs.size(); ++i) {
    const std::vector<std::string>& texts = rows[i].texts;
    if (texts.empty()) continue;
    v1::Report report;
    TREEFALL_TRY(UnpackBody(texts[4], texts[1], texts[2], report));
    report.set_id(texts[0]);
    report.set_time_unix_nanos(rows[i].time);
    report.set_received_unix_nanos(rows[i].received);
    if (!report.mutable_origin()->ParseFromString(texts[3])) return Damaged("origin");
    for (const IssueState& issue : project.IssuesOf(*patterns[i].fact).states)
      report.add_issues(issue.id);
    const auto found = stacks.find(patterns[i].fact->stacks());
    if (found == stacks.end()) return Damaged("stack");
    *report.mutable_stacks() = found->second.stacks();
    visit(i, report);
  }
  return absl::OkStatus();
}

// Returns up to `count` of each pattern's newest reports, newest first.
absl::StatusOr<RefsByPattern> NewestOf(const View& view, const Project& project,
                                       std::vector<Pattern> patterns, const Totals& totals,
                                       size_t count) {
  RefsByPattern newest;
  std::erase_if(patterns, [&](const Pattern& each) {
    return each.fact->stacks() == 0 || !totals.contains(each.key);
  });
  for (int round = 0; !patterns.empty(); ++round) {
    const int64_t width = WindowWidth(round);
    const auto start_of = [&](const Pattern& pattern) {
      const int64_t last = totals.at(pattern.key).seen.last;
      return width > 0 && last > width ? last - width : 0;
    };
    std::map<uint64_t, uint64_t> starts;
    int64_t earliest = INT64_MAX;
    for (const Pattern& pattern : patterns) {
      newest[pattern.key].clear();
      earliest = std::min<int64_t>(earliest, starts[pattern.key] = start_of(pattern));
    }
    const std::string sql = absl::StrCat(
        "SELECT ", kRefColumns,
        view.FromReports(
            AllOf({ScopeOf(project, patterns), earliest > 0 ? During({.first = earliest}) : "",
                   "toUInt64(greatest(time, toInt64(0))) >= " + LookUp("pattern", starts, "0")})),
        " ORDER BY time DESC, arrival DESC LIMIT ", count, " BY pattern");
    TREEFALL_TRY(view.Query(sql, [&](Row& row) {
      const ReportRef ref = ReadRef(row);
      newest[ref.pattern].push_back(ref);
    }));
    std::erase_if(patterns, [&](const Pattern& pattern) {
      return newest[pattern.key].size() >= count ||
             start_of(pattern) <= std::max<int64_t>(totals.at(pattern.key).seen.first, 0);
    });
  }
  return newest;
}

// One project's part of QueryStore::VisitReports.
class ReportVisitor {
 public:
  ReportVisitor(const View& view, const std::string& project)
      : view_(view), project_(view.catalog(), project) {}

  absl::Status Add(const IdMatch& match) {
    if (match.kind == IdMatch::Kind::kReport) {
      TREEFALL_ASSIGN(named_.emplace_back(), FindRef(view_, project_, match));
      return absl::OkStatus();
    }
    TREEFALL_ASSIGN(const uint64_t root, RootOf(view_, match));
    std::ranges::copy(project_.MembersOf(root), std::back_inserter(issues_));
    return absl::OkStatus();
  }

  absl::Status Run(WeightedVisitor visit) {
    std::vector<Pattern> patterns = project_.PatternsOf(issues_);
    if (!patterns.empty()) TREEFALL_TRY(ChooseExamples(patterns));
    std::set<std::pair<uint64_t, ListPosition>> seen;
    for (const ReportRef& ref : named_) {
      if (std::ranges::count(patterns, ref.pattern, &Pattern::key) > 0) continue;
      if (seen.emplace(ref.pattern, ref.place).second) Choose(ref, std::nullopt);
    }
    for (size_t first = 0; first < refs_.size(); first += kReportsAtOnce) {
      const auto some =
          std::span(refs_).subspan(first, std::min(kReportsAtOnce, refs_.size() - first));
      TREEFALL_TRY(ReadReports(view_, project_, some, [&](size_t index, v1::Report& report) {
        visit(report, weights_[first + index].value_or(1 + report.repeats()));
      }));
    }
    return absl::OkStatus();
  }

 private:
  void Choose(const ReportRef& ref, std::optional<uint64_t> weight) {
    refs_.push_back(ref);
    weights_.push_back(weight);
  }

  absl::Status ChooseExamples(std::vector<Pattern> patterns) {
    TREEFALL_ASSIGN(const Totals totals, TotalsOf(view_, ScopeOf(project_, patterns)));
    const int64_t all = std::ssize(patterns);
    TREEFALL_ASSIGN(auto newest,
                    NewestOf(view_, project_, patterns, totals, ExamplesPerPattern(all, 0)));
    std::erase_if(patterns, [&](const Pattern& pattern) { return newest[pattern.key].empty(); });
    std::ranges::sort(patterns, {},
                      [&](const Pattern& pattern) { return totals.at(pattern.key).first; });
    int64_t exceptions = 0;
    for (const Pattern& pattern : patterns) {
      std::vector<ReportRef>& refs = newest[pattern.key];
      refs.resize(std::min(std::ssize(refs), ExamplesPerPattern(all, exceptions)));
      TREEFALL_ASSIGN(const v1::Report outline, OutlineOf(pattern.fact->outline()));
      exceptions += outline.exceptions_size() * std::ssize(refs);
      for (size_t i = refs.size(); i-- > 0;)
        Choose(refs[i], WeightOfExample(i, refs.size(), totals.at(pattern.key).reports));
    }
    return absl::OkStatus();
  }

  const View& view_;
  const Project project_;
  std::vector<uint64_t> issues_;
  std::vector<ReportRef> named_, refs_;
  std::vector<std::optional<uint64_t>> weights_;
};

}  // namespace

absl::StatusOr<v1::ListReportsResponse> ListReports(const View& view, const Selection& selection,
                                                    const Paging& paging, const std::string& more) {
  TREEFALL_ASSIGN(const Search search, Search::Start(view, selection));
  TREEFALL_ASSIGN(const std::vector<ReportRef> refs, FindPageRefs(view, search, paging, more));
  TREEFALL_ASSIGN(std::vector<v1::ReportSummary> summaries, ReadSummaries(view, search, refs));
  std::vector<ListPosition> places(refs.size());
  std::ranges::transform(refs, places.begin(), &ReportRef::place);
  v1::ListReportsResponse response;
  auto next = summaries.begin();
  TREEFALL_ASSIGN(*response.mutable_next_page(), FillPage(places, paging, [&](int64_t) -> size_t {
    v1::ReportSummary& summary = *next++;
    return summary.id().empty() ? 0 : (*response.add_reports() = std::move(summary)).ByteSizeLong();
  }));
  return response;
}

absl::StatusOr<v1::TailResponse> ReportsAfter(Database& db, const Selection& selection,
                                              const std::string& cursor, size_t recent) {
  if (cursor.empty()) return StartTail(db, selection, recent);
  TREEFALL_ASSIGN(const ListPosition given, PositionOfCursor(cursor));
  if (given.time < 0 || given.time >= UINT32_MAX) {
    return absl::FailedPreconditionError(
        "the daemon has moved to a cluster, and cannot go on from that place; start again");
  }
  v1::TailResponse response;
  response.set_cursor(cursor);
  TREEFALL_ASSIGN(const TimeRange seconds, SecondsFrom(db.cluster, given));
  if (seconds.empty()) return response;
  TREEFALL_ASSIGN(int64_t end,
                  db.cluster.Watermark(std::min(seconds.last, seconds.first + kTailSeconds)));
  end = std::min(end, seconds.first + kTailSeconds + 1);
  if (end <= seconds.first) return response;

  TREEFALL_ASSIGN(const View view, db.FreshView());
  TREEFALL_ASSIGN(const Search search, Search::Start(view, selection));
  std::vector<ReportRef> refs;
  std::vector<ListPosition> cursors;
  const std::string sql =
      absl::StrCat("SELECT ", kRefColumns, ", toInt64(toUInt32(stored)) AS second",
                   search.From(search.Everything(), AllOf({FromCursor(given), StoredBefore(end)})),
                   " ORDER BY second, arrival LIMIT ", kMaxTailReports + 1);
  TREEFALL_TRY(view.Query(sql, [&](Row& row) {
    refs.push_back(ReadRef(row));
    cursors.push_back({row.Signed(), refs.back().place.row});
  }));
  TREEFALL_ASSIGN(std::vector<v1::ReportSummary> summaries, ReadSummaries(view, search, refs));
  // One insert may reach two shards in different seconds.
  std::multimap<int64_t, v1::ReportSummary*> by_arrival;
  TREEFALL_ASSIGN(
      const std::string next, FillPage(cursors, {kMaxTailReports}, [&](int64_t arrival) {
        return by_arrival.emplace(arrival, &summaries[by_arrival.size()])->second->ByteSizeLong();
      }));
  for (const auto& [arrival, summary] : by_arrival) {
    if (!summary->id().empty()) *response.add_reports() = std::move(*summary);
  }
  response.set_cursor(next.empty() ? EncodePosition({end, 0}) : next);
  return response;
}

absl::StatusOr<std::vector<uint64_t>> IssuesOf(const View& view, const IdMatch& match) {
  const Project project(view.catalog(), match.project);
  if (match.kind == IdMatch::Kind::kReport) {
    TREEFALL_ASSIGN(const ReportRef ref, FindRef(view, project, match));
    return project.IssuesOf(*project.Find<PatternFact>(ref.pattern)).roots;
  }
  const uint64_t issue = IssueIdOf(match.id);
  if (project.Find<IssueFact>(issue) == nullptr) return IdNotFound(match);
  return std::vector{issue};
}

absl::StatusOr<uint64_t> RootOf(const View& view, const IdMatch& match) {
  TREEFALL_ASSIGN(const std::vector<uint64_t> issues, IssuesOf(view, match));
  if (issues.empty()) return Damaged("issue");
  return Project(view.catalog(), match.project).MergeRootOf(issues.front());
}

absl::StatusOr<v1::Report> GetReport(const View& view, const IdMatch& match) {
  const Project project(view.catalog(), match.project);
  std::vector<ReportRef> refs;
  if (match.kind == IdMatch::Kind::kReport) {
    TREEFALL_ASSIGN(refs.emplace_back(), FindRef(view, project, match));
  } else {
    TREEFALL_ASSIGN(const uint64_t root, RootOf(view, match));
    const std::vector<Pattern> patterns = project.PatternsOf(project.MembersOf(root));
    TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, ScopeOf(project, patterns)));
    TREEFALL_ASSIGN(const auto newest, NewestOf(view, project, patterns, totals, 1));
    for (const auto& [pattern, latest] : newest) {
      if (!latest.empty() && (refs.empty() || refs[0].place < latest[0].place)) refs = latest;
    }
  }
  absl::StatusOr<v1::Report> found = absl::NotFoundError("no report is stored for " + match.id);
  TREEFALL_TRY(ReadReports(view, project, refs, [&](size_t, v1::Report& report) {
    report.set_project(match.project);
    found = std::move(report);
  }));
  return found;
}

absl::Status VisitReports(const View& view, const std::vector<IdMatch>& matches,
                          WeightedVisitor visit) {
  std::map<std::string, ReportVisitor> by_project;
  for (const IdMatch& match : matches) {
    TREEFALL_TRY(
        by_project.try_emplace(match.project, view, match.project).first->second.Add(match));
  }
  for (auto& [project, part] : by_project) TREEFALL_TRY(part.Run(visit));
  return absl::OkStatus();
}

}  // namespace treefall::clickhouse
