#include "storage/sqlite/read/overviews.h"

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/sqlite/read/census.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {

namespace {

absl::Status CountTags(Connection& connection, Search& search, const Scan& scan,
                       const std::string& tag, FacetCounts& counts) {
  v1::Report body;
  const auto add = [&](const Row& row) {
    TREEFALL_TRY(UnpackBody(row.Bytes(0), "", "", body));
    ++counts.by_value[std::string(TagOf(body, tag))];
    ++counts.reports;
    return absl::OkStatus();
  };
  return search.Visit(scan, {}, /*oldest_first=*/true, [&](Place place) -> absl::StatusOr<bool> {
    TREEFALL_TRY(
        connection.ForEach("SELECT body FROM reports WHERE arrival = ?", {place.row}, add));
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

absl::StatusOr<FacetCounts> CountReports(Connection& connection, const Selection& selection,
                                         const Facet& facet) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Reach::kAll));
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search->Candidates());
  FacetCounts counts;
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const Scan scan, search->Plan(pattern));
    if (facet.kind == Facet::Kind::kTag) {
      TREEFALL_TRY(CountTags(connection, *search, scan, facet.tag, counts));
      continue;
    }
    TREEFALL_ASSIGN(const Census census, TakeCensus(connection, *search, scan, facet.grain()));
    for (const auto& [cell, figures] : census) {
      if (facet.is_by_cell()) {
        counts.AddCell(facet, cell.first, figures.seen.first, figures.reports);
      } else {
        TREEFALL_TRY(CountPattern(*search, pattern, facet, figures.reports, counts));
      }
    }
  }
  return counts;
}

absl::Status VisitCells(Connection& connection, const Selection& selection, const Grain& grain,
                        CellVisitor visit) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Reach::kAll));
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search->Candidates());
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const Scan scan, search->Plan(pattern));
    if (scan.times.empty()) continue;
    TREEFALL_ASSIGN(const PatternIssues* issues, search->patterns().Issues(pattern.number));
    TREEFALL_ASSIGN(const Census census, TakeCensus(connection, *search, scan, grain));
    for (const auto& [key, figures] : census) {
      visit({search->projects().at(pattern.project), pattern.release, pattern.environment,
             issues->states, key.first, figures.reports, figures.seen});
    }
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<ProjectFacts>> ListProjects(Connection& connection) {
  std::vector<ProjectFacts> projects;
  TREEFALL_TRY(connection.ForEach(
      "SELECT number, name, (SELECT sum(reports) FROM patterns WHERE project = p.number)"
      " FROM projects p ORDER BY name",
      {}, [&](const Row& row) {
        ProjectFacts& project = projects.emplace_back();
        project.name = row.String(1);
        project.number = project.name == "default" ? 1 : row.Integer(0);
        project.reports = row.Integer(2);
        ReportsByValue dropped;
        TREEFALL_TRY(connection.ForEach("SELECT host, total FROM losses WHERE project = ?",
                                        {row.Integer(0)}, [&](const Row& loss) {
                                          AddDropped(loss.Integer(1), dropped[loss.String(0)]);
                                          return absl::OkStatus();
                                        }));
        project.dropped = Largest(dropped, dropped.size());
        return absl::OkStatus();
      }));
  return projects;
}

absl::StatusOr<NewsPage> NewsAfter(Connection& connection, const std::string& cursor) {
  int64_t last = 0;
  if (!absl::SimpleAtoi(cursor, &last)) {
    TREEFALL_ASSIGN(const auto newest, connection.Integer("SELECT max(number) FROM news"));
    last = newest.value_or(0);
  }
  NewsPage page;
  TREEFALL_TRY(connection.ForEach(
      "SELECT n.number, kind, name, h.id FROM news n JOIN issues i ON i.number = n.issue"
      " JOIN issues h ON h.number = i.head JOIN projects p ON p.number = h.project"
      " WHERE n.number > ? ORDER BY n.number LIMIT ?",
      {last, kNewsAtOnce}, [&](const Row& row) {
        last = row.Integer(0);
        page.news.push_back({static_cast<News::Kind>(row.Integer(1)), row.String(2),
                             absl::BytesToHexString(row.String(3))});
        return absl::OkStatus();
      }));
  page.cursor = std::to_string(last);
  return page;
}

}  // namespace treefall::sqlite
