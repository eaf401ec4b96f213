// Counts reports by facet, host and time, and lists projects and issue events.
#include "storage/sqlite/read/queries.h"

#include <algorithm>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/model/time_ranges.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {
namespace {

class CellCounter {
 public:
  CellCounter(Connection& connection, Search& search, const ScanPlan& scan,
              const Granularity& granularity)
      : connection_(connection),
        search_(search),
        scan_(scan),
        pattern_(scan.pattern),
        by_host_(granularity.by_host),
        step_(granularity.by_host ? 0 : granularity.step_seconds) {}

  absl::StatusOr<CellCounts> Run() && {
    TREEFALL_TRY(Count());
    return std::move(cells_);
  }

 private:
  int64_t StepOf(int64_t time) const {
    return step_ > 0 ? FloorDivide(FloorDivide(time, kSecondNanos), step_) : 0;
  }

  void Add(std::string_view host, const TimeRange& seen, uint64_t reports) {
    CellCount& count = cells_[{std::string(by_host_ ? host : ""), StepOf(seen.first)}];
    count.reports += reports;
    count.seen.Add(seen);
  }

  absl::Status Count() {
    if (scan_.times.empty()) return absl::OkStatus();
    if (!scan_.body.empty()) return ReadEach({}, {});
    if (by_host_ || scan_.checks_host) return CountHosts();
    if (scan_.MatchesAll() && step_ == 0) {
      Add("", pattern_.seen, pattern_.reports);
      return absl::OkStatus();
    }
    for (const TimeRange& range : scan_.times) {
      TREEFALL_TRY(step_ % kHourSeconds == 0 ? CountHours(range) : CountPartialHours(range));
    }
    return absl::OkStatus();
  }

  absl::Status CountHosts() {
    const ReportFilter& filter = search_.filter();
    absl::flat_hash_set<std::string> partly_covered;
    TREEFALL_TRY(connection_.ForEach(
        "SELECT host, reports, first_seen, last_seen FROM hosts WHERE pattern = ?",
        {pattern_.number}, [&](const Row& row) {
          const TimeRange seen{row.Integer(2), row.Integer(3)};
          if (!filter.Allows(FilterTerm::Field::kHost, row.Bytes(0))) return absl::OkStatus();
          if (filter.times().Covers(seen) && StepOf(seen.first) == StepOf(seen.last)) {
            Add(row.Bytes(0), seen, row.Integer(1));
          } else if (!filter.times().Intersection(seen).empty()) {
            partly_covered.insert(row.String(0));
          }
          return absl::OkStatus();
        }));
    return partly_covered.empty() ? absl::OkStatus() : ReadEach({}, partly_covered);
  }

  absl::Status CountHours(const TimeRange& range) {
    const TimeRange& seen = pattern_.seen;
    // An hour's stored count is usable if the range covers all the pattern's reports in that hour.
    const int64_t first = HourOf(range.first) + (range.first > seen.first ? 1 : 0);
    const int64_t last = HourOf(range.last) - (range.last < seen.last ? 1 : 0);
    if (first > last) return CountPartialHours(range);
    if (range.first > seen.first)
      TREEFALL_TRY(CountPartialHours({range.first, first * kHourNanos - 1}));
    if (range.last < seen.last)
      TREEFALL_TRY(CountPartialHours({(last + 1) * kHourNanos, range.last}));
    return connection_.ForEach(
        "SELECT hour, reports FROM hours WHERE pattern = ? AND hour BETWEEN ? AND ?",
        {pattern_.number, first, last}, [&](const Row& row) {
          Add("", PartOfHour(pattern_.seen, row.Integer(0)), row.Integer(1));
        });
  }

  // Counts a range for which the hourly counts are too coarse.
  absl::Status CountPartialHours(const TimeRange& range) {
    TREEFALL_TRY(ReadEach(range, {}));
    if (pattern_.removed == 0) return absl::OkStatus();
    TREEFALL_TRY(connection_.ForEach(
        "SELECT time, reports FROM minutes WHERE pattern = ? AND time BETWEEN ? AND ?",
        {pattern_.number, range.first, range.last},
        [&](const Row& row) { Add("", {row.Integer(0), row.Integer(0)}, row.Integer(1)); }));
    // If only the hour of a removed report is known, count it at the start of that hour.
    return connection_.ForEach(
        "SELECT hour, reports FROM hours WHERE pattern = ? AND hour BETWEEN ? AND ?",
        {pattern_.number, HourOf(range.first), HourOf(range.last)},
        [&](const Row& row) -> absl::Status {
          const auto [start, end] = PartOfHour(pattern_.seen, row.Integer(0));
          if (!range.Has(start)) return absl::OkStatus();
          TREEFALL_ASSIGN(
              const std::optional<int64_t> with_known_time,
              connection_.Integer(
                  "SELECT (SELECT count(*) + coalesce(sum(iif(?4, repeats, 0)), 0) FROM reports"
                  " WHERE pattern = ?1 AND time BETWEEN ?2 AND ?3) + coalesce(sum(reports), 0)"
                  " FROM minutes WHERE pattern = ?1 AND time BETWEEN ?2 AND ?3",
                  {pattern_.number, start, end, int64_t{pattern_.has_repeats}}));
          if (with_known_time < row.Integer(1))
            Add("", {start, start}, row.Integer(1) - with_known_time.value_or(0));
          return absl::OkStatus();
        });
  }

  // Counts reports one by one. If `hosts` is not empty, counts only the reports of those hosts.
  absl::Status ReadEach(const TimeRange& times, const absl::flat_hash_set<std::string>& hosts) {
    return search_.Visit(scan_, times, true, [&](ListPosition position) -> absl::StatusOr<bool> {
      const v1::Origin* origin = &v1::Origin::default_instance();
      uint64_t repeats = 0;
      if (by_host_ || !hosts.empty() || pattern_.has_repeats) {
        TREEFALL_TRY(connection_.ForEach(
            "SELECT origin, repeats FROM reports WHERE arrival = ?", {position.row},
            [&](const Row& row) -> absl::Status {
              TREEFALL_ASSIGN(origin, search_.patterns().Origin(pattern_.project, row.Integer(0)));
              repeats = row.Integer(1);
              return absl::OkStatus();
            }));
      }
      if (hosts.empty() || hosts.contains(origin->host())) {
        Add(origin->host(), {position.time, position.time}, 1 + repeats);
      }
      return true;
    });
  }

  Connection& connection_;
  Search& search_;
  const ScanPlan& scan_;
  const PatternRow& pattern_;
  const bool by_host_;
  const int64_t step_;
  CellCounts cells_;
};

absl::Status CountTags(Connection& connection, Search& search, const ScanPlan& scan,
                       const std::string& tag, FacetCounts& counts) {
  v1::Report body;
  const auto add = [&](const Row& row) {
    TREEFALL_TRY(UnpackBody(row.Bytes(0), "", "", body));
    counts.by_value[std::string(TagOf(body, tag))] += row.Integer(1);
    counts.reports += row.Integer(1);
    return absl::OkStatus();
  };
  return search.Visit(
      scan, {}, /*oldest_first=*/true, [&](ListPosition position) -> absl::StatusOr<bool> {
        TREEFALL_TRY(connection.ForEach("SELECT body, 1 + repeats FROM reports WHERE arrival = ?",
                                        {position.row}, add));
        return true;
      });
}

absl::Status CountPattern(Search& search, const PatternRow& pattern, const Facet& facet,
                          uint64_t reports, FacetCounts& counts) {
  const PatternIssues none;
  const PatternIssues* issues = &none;
  v1::Report outline;
  if (facet.needs_issues()) {
    TREEFALL_ASSIGN(issues, search.patterns().Issues(pattern.number));
  }
  if (facet.needs_outline()) {
    TREEFALL_ASSIGN(outline, search.patterns().Outline(pattern.number));
  }
  return counts.AddPattern(facet,
                           {search.projects().at(pattern.project), pattern.release,
                            pattern.environment, pattern.level, *issues, outline},
                           reports);
}

}  // namespace

absl::StatusOr<CellCounts> CountCells(Connection& connection, Search& search, const ScanPlan& scan,
                                      const Granularity& granularity) {
  return CellCounter(connection, search, scan, granularity).Run();
}

absl::StatusOr<FacetCounts> CountReports(Connection& connection, const Selection& selection,
                                         const Facet& facet) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Scope::kAll));
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search->Candidates());
  FacetCounts counts;
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const ScanPlan scan, search->Plan(pattern));
    if (facet.kind == Facet::Kind::kTag) {
      TREEFALL_TRY(CountTags(connection, *search, scan, facet.tag, counts));
      continue;
    }
    TREEFALL_ASSIGN(const CellCounts cells,
                    CountCells(connection, *search, scan, facet.granularity()));
    for (const auto& [cell, count] : cells) {
      if (facet.is_by_cell()) {
        counts.AddCell(facet, cell.first, count.seen.first, count.reports);
      } else {
        TREEFALL_TRY(CountPattern(*search, pattern, facet, count.reports, counts));
      }
    }
  }
  return counts;
}

absl::Status VisitCells(Connection& connection, const Selection& selection,
                        const Granularity& granularity, CellVisitor visit) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Scope::kAll));
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search->Candidates());
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const ScanPlan scan, search->Plan(pattern));
    if (scan.times.empty()) continue;
    TREEFALL_ASSIGN(const PatternIssues* issues, search->patterns().Issues(pattern.number));
    TREEFALL_ASSIGN(const CellCounts cells, CountCells(connection, *search, scan, granularity));
    for (const auto& [key, count] : cells) {
      visit({search->projects().at(pattern.project), pattern.release, pattern.environment,
             issues->states, key.first, count.reports, count.seen, pattern.service});
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<ProjectSummary>> ListProjects(Connection& connection) {
  std::vector<ProjectSummary> projects;
  TREEFALL_TRY(connection.ForEach(
      "SELECT number, name, (SELECT sum(reports) FROM patterns WHERE project = p.number)"
      " FROM projects p ORDER BY name",
      {}, [&](const Row& row) {
        ProjectSummary& project = projects.emplace_back();
        project.name = row.String(1);
        project.number = project.name == "default" ? 1 : row.Integer(0);
        project.reports = row.Integer(2);
        ReportsByValue dropped;
        TREEFALL_TRY(connection.ForEach(
            "SELECT host, total FROM losses WHERE project = ?", {row.Integer(0)},
            [&](const Row& loss) { AddDropped(loss.Integer(1), dropped[loss.String(0)]); }));
        project.dropped = TopValues(dropped, dropped.size());
        return absl::OkStatus();
      }));
  return projects;
}

absl::StatusOr<IssueEventPage> IssueEventsAfter(Connection& connection, const std::string& cursor) {
  int64_t last = 0;
  if (!absl::SimpleAtoi(cursor, &last)) {
    TREEFALL_ASSIGN(last, connection.IntegerOrZero("SELECT max(number) FROM news"));
  }
  IssueEventPage page;
  TREEFALL_TRY(connection.ForEach(
      "SELECT n.number, kind, name, h.id FROM news n JOIN issues i ON i.number = n.issue"
      " JOIN issues h ON h.number = i.head JOIN projects p ON p.number = h.project"
      " WHERE n.number > ? ORDER BY n.number LIMIT ?",
      {last, kMaxEventsPerPage}, [&](const Row& row) {
        last = row.Integer(0);
        page.events.push_back({static_cast<IssueEvent::Kind>(row.Integer(1)), row.String(2),
                               absl::BytesToHexString(row.String(3))});
      }));
  page.cursor = std::to_string(last);
  return page;
}

}  // namespace treefall::sqlite
