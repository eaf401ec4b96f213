#include "storage/clickhouse/read/aggregation.h"

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/counts.h"
#include "storage/clickhouse/read/queries.h"

namespace treefall::clickhouse {
namespace {

// A range of time, split into whole cells (hours or minutes) and the remainders at its ends.
struct CellSplit {
  TimeRange cells = TimeRange::None();
  TimeRanges rest;
};

CellSplit SplitIntoCells(const TimeRange& range, int64_t size) {
  // An unbounded end leaves no remainder.
  const int64_t first =
      range.first == INT64_MIN ? INT64_MIN : FloorDivide(range.first - 1, size) + 1;
  const int64_t last = range.last == INT64_MAX ? INT64_MAX : FloorDivide(range.last + 1, size) - 1;
  if (first > last || first > INT64_MAX / size || last < INT64_MIN / size) return {.rest = {range}};
  CellSplit split{{first, last}};
  if (first != INT64_MIN && range.first < first * size)
    split.rest.push_back({range.first, first * size - 1});
  if (last != INT64_MAX && range.last >= (last + 1) * size)
    split.rest.push_back({(last + 1) * size, range.last});
  return split;
}

// Builds a UNION of selects, each with the columns of a Subtotal.
class AggregationBuilder {
 public:
  AggregationBuilder(const View& view, const Aggregation& query)
      : view_(view),
        query_(query),
        by_host_(query.key != Aggregation::Key::kPatterns),
        step_(query.step_seconds * kSecondNanos),
        key_(query.key == Aggregation::Key::kDeploymentsAndHosts ? "deployment" : "pattern") {}

  std::string Sql() && {
    const bool is_all_time = query_.times.Covers({}) && step_ == 0;
    const bool has_hosts = by_host_ || !query_.host.empty();
    if (!query_.slice.cheap.empty()) {
      AddReports(During(query_.times));
    } else if (is_all_time) {
      AddCounts(AllOf({IsBy(has_hosts ? By::kHost : By::kTotal), query_.host_as_name}));
      AddReports(view_.IsUncounted(), kFirstTimeOfRow);
    } else if (has_hosts) {
      AddReports(During(query_.times));
      AddRemovedOfHosts();
    } else {
      AddByTime();
    }
    return Union(selects_);
  }

 private:
  std::string StepOf(const std::string& time) const { return Floor(time, step_); }

  std::string Grouped(const std::string& host, const std::string& reports, const std::string& first,
                      const std::string& last, const std::string& from) const {
    return absl::StrCat(
        Select({"project", key_, by_host_ ? host : Constant("''"), "toInt64(" + reports + ")",
                "min(" + first + ")", "max(" + last + ")"}),
        from, " GROUP BY c1, c2", by_host_ ? ", c3" : "", step_ > 0 ? ", " + StepOf(first) : "");
  }

  void AddReports(const std::string& where, const char* first = "time") {
    const Slice& slice = query_.slice;
    const std::string all = AllOf({slice.scope, query_.host, slice.cheap, where});
    selects_.push_back(Grouped(
        "host", kCountOfRows, first, "time",
        slice.cheap.empty() ? view_.FromCountable(all) : view_.FromReports(all, slice.costly)));
  }

  void AddCounts(const std::string& where) {
    selects_.push_back(Grouped("name", "sum(reports)", "first_seen", "last_seen",
                               view_.FromCounts(AllOf({query_.slice.scope, where}))));
  }

  void AddByTime() {
    TimeRanges rest = {query_.times};
    if (step_ % kHourNanos == 0) rest = AddCells(By::kHour, kHourNanos, query_.times);
    const int64_t minutes_from =
        view_.counts().has_minutes_from() ? view_.counts().minutes_from() : INT64_MIN + 1;
    for (const TimeRange& range : rest) {
      AddEdge(By::kHour, kHourNanos, range.Intersection({.last = minutes_from - 1}));
      const TimeRange recent = range.Intersection({.first = minutes_from});
      const bool has_minutes = step_ % kMinuteNanos == 0 && !recent.empty();
      for (const TimeRange& edge :
           has_minutes ? AddCells(By::kMinute, kMinuteNanos, recent) : TimeRanges{recent}) {
        AddEdge(By::kMinute, kMinuteNanos, edge);
      }
    }
    if (!cells_.empty()) AddCounts(AnyOf(cells_));
    AddReports(AllOf({During(query_.times), AnyOf(edges_)}));
  }

  // Adds the whole cells of the range, and returns the remainders.
  TimeRanges AddCells(By by, int64_t size, const TimeRange& range) {
    CellSplit split = SplitIntoCells(range, size);
    if (!split.cells.empty()) cells_.push_back(AllOf({IsBy(by), Within("cell", split.cells)}));
    return std::move(split.rest);
  }

  // Adds part of a cell. A cell's removed reports all count at the time of its first report.
  void AddEdge(By by, int64_t size, const TimeRange& edge) {
    if (edge.empty()) return;
    edges_.push_back(During(edge));
    const TimeRange cells{FloorDivide(edge.first, size), FloorDivide(edge.last, size)};
    const int64_t start = cells.first <= INT64_MIN / size ? INT64_MIN : cells.first * size;
    const int64_t end = cells.last >= INT64_MAX / size ? INT64_MAX : (cells.last + 1) * size - 1;
    if (!view_.HasRemovedFrom(start)) return;
    AddRemoved({"cell", AllOf({IsBy(by), Within("cell", cells)})},
               {Floor("time", size), During({start, end})}, Within("min(d5)", edge), "min(d5)");
  }

  // A host's removed reports count only if all its reports lie within the range, and in one step.
  void AddRemovedOfHosts() {
    if (!view_.HasRemovedFrom(query_.times.first)) return;
    AddRemoved({"name", AllOf({IsBy(By::kHost), query_.host_as_name})},
               {"host", AllOf({During(query_.times), query_.host})},
               AllOf({Within("min(d5)", query_.times), Within("max(d6)", query_.times),
                      step_ > 0 ? StepOf("min(d5)") + " = " + StepOf("max(d6)") : ""}),
               "max(d6)");
  }

  struct Side {
    std::string cell, where;
  };

  // Counts removed reports as each cell's count minus the reports that are still stored.
  void AddRemoved(const Side& counted, const Side& stored, const std::string& having,
                  const char* last) {
    const std::string& scope = query_.slice.scope;
    const char* group = " GROUP BY d1, d2, d3, d7";
    const std::string both =
        Union({Select({"project", key_, counted.cell, "sum(reports)", "min(first_seen)",
                       "max(last_seen)", "bitXor(pattern, 1)"},
                      'd') +
                   view_.FromCounts(AllOf({scope, counted.where})) + group,
               Select({"project", key_, stored.cell, absl::StrCat("-toInt64(", kCountOfRows, ")"),
                       "min(time)", "max(time)", "bitXor(pattern, 1)"},
                      'd') +
                   view_.FromReports(AllOf({scope, stored.where, view_.IsCounted()})) + group});
    selects_.push_back(absl::StrCat(Select({"d1", "d2", by_host_ ? "d3" : Constant("''"), "sum(d4)",
                                            "min(d5)", absl::StrCat(last, " + toInt64(0)")}),
                                    " FROM (", both, ")", group, " HAVING ",
                                    AllOf({"sum(d4) > 0", having})));
  }

  const View& view_;
  const Aggregation& query_;
  const bool by_host_;
  const int64_t step_;
  const std::string key_;
  std::vector<std::string> selects_;
  // Conditions on `counts` and on `reports` that together select each report once.
  std::vector<std::string> cells_, edges_ = {view_.IsUncounted()};
};

// When grouping by host, `candidate` is any pattern of the same project, release and environment.
absl::Status VisitSubtotals(
    const View& view, const Search& search, const Granularity& granularity,
    absl::FunctionRef<void(const Candidate& candidate, const Subtotal&)> visit) {
  absl::flat_hash_map<std::pair<uint64_t, uint64_t>, const Candidate*> by_key;
  for (const auto& [key, candidate] : search.candidates()) {
    const PatternFact& fact = *candidate.fact;
    by_key[{candidate.project->key(),
            granularity.by_host ? DeploymentOf(fact.release(), fact.environment()) : key}] =
        &candidate;
  }
  for (const Slice& slice : {search.Unchecked(), search.Checked()}) {
    const Aggregation query =
        granularity.by_host
            ? AggregationOf(search, slice, Aggregation::Key::kDeploymentsAndHosts)
            : AggregationOf(search, slice, Aggregation::Key::kPatterns, granularity.step_seconds);
    TREEFALL_TRY(RunAggregation(view, query, [&](const Subtotal& row) {
      if (const auto found = by_key.find({row.project, row.key}); found != by_key.end())
        visit(*found->second, row);
    }));
  }
  return absl::OkStatus();
}

}  // namespace

Aggregation AggregationOf(const Search& search, Slice slice, Aggregation::Key key,
                          int64_t step_seconds) {
  return {std::move(slice),
          key,
          step_seconds,
          search.filter().times(),
          search.Condition(Field::kHost, "host"),
          search.Condition(Field::kHost, "name")};
}

absl::Status RunAggregation(const View& view, const Aggregation& query,
                            absl::FunctionRef<void(const Subtotal&)> visit) {
  if (query.slice.scope == "0" || query.times.empty()) return absl::OkStatus();
  const std::string sql = AggregationBuilder(view, query).Sql();
  return view.Query(sql, [&](Row& row) {
    visit({row.Number(), row.Number(), row.Bytes(), row.Number(), row.Range()});
  });
}

absl::StatusOr<FacetCounts> CountReports(const View& view, const Selection& selection,
                                         const Facet& facet) {
  TREEFALL_ASSIGN(const Search search, Search::Start(view, selection));
  FacetCounts counts;
  if (facet.kind == Facet::Kind::kTag) {
    const std::string sql = Select({TagValue(facet.tag), kCountOfRows}) +
                            search.From(search.Everything()) + " GROUP BY c1";
    TREEFALL_TRY(view.Query(sql, [&](Row& row) {
      const std::string value = row.Text();
      counts.reports += counts.by_value[value] = row.Number();
    }));
    return counts;
  }
  absl::flat_hash_map<const Candidate*, uint64_t> by_pattern;
  const auto add = [&](const Candidate& candidate, const Subtotal& row) {
    if (facet.is_by_cell()) {
      counts.AddCell(facet, row.host, row.seen.first, row.reports);
    } else {
      by_pattern[&candidate] += row.reports;
    }
  };
  TREEFALL_TRY(VisitSubtotals(view, search, facet.granularity(), add));
  for (const auto& [candidate, reports] : by_pattern) {
    const PatternFact& fact = *candidate->fact;
    const PatternIssues issues =
        facet.needs_issues() ? candidate->project->IssuesOf(fact) : PatternIssues();
    v1::Report outline;
    if (facet.needs_outline()) {
      TREEFALL_ASSIGN(outline, OutlineOf(fact.outline()));
    }
    TREEFALL_TRY(counts.AddPattern(facet,
                                   {candidate->project->name(), fact.release(), fact.environment(),
                                    static_cast<v1::Level>(fact.level()), issues, outline},
                                   reports));
  }
  return counts;
}

absl::Status VisitCells(const View& view, const Selection& selection,
                        const Granularity& granularity, CellVisitor visit) {
  TREEFALL_ASSIGN(const Search search, Search::Start(view, selection));
  absl::flat_hash_map<uint64_t, std::vector<IssueState>> issues;
  return VisitSubtotals(
      view, search, granularity, [&](const Candidate& candidate, const Subtotal& row) {
        const auto [states, is_new] = issues.try_emplace(candidate.key);
        if (is_new && !granularity.by_host)
          states->second = candidate.project->IssuesOf(*candidate.fact).states;
        visit({candidate.project->name(), candidate.fact->release(), candidate.fact->environment(),
               states->second, row.host, row.reports, row.seen, candidate.fact->service()});
      });
}

absl::StatusOr<std::vector<ProjectSummary>> ListProjects(const View& view) {
  absl::flat_hash_map<uint64_t, uint64_t> reports;
  TREEFALL_TRY(RunAggregation(view, {{"1"}},
                              [&](const Subtotal& row) { reports[row.project] += row.reports; }));
  std::vector<ProjectSummary> projects;
  for (const Project& project : Project::AllIn(view.catalog())) {
    ReportsByValue dropped;
    for (const auto& [key, loss] : project.All<LossFact>())
      AddDropped(loss->total(), dropped[loss->host()]);
    projects.push_back({project.name(), project.number(), reports[project.key()],
                        TopValues(dropped, dropped.size())});
  }
  return projects;
}

}  // namespace treefall::clickhouse
