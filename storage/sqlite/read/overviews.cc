#include "storage/sqlite/read/overviews.h"

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "common/status_macros.h"
#include "storage/sqlite/read/census.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {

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

absl::StatusOr<std::vector<HostSpread>> HostsOf(Connection& connection,
                                                const std::vector<IdMatch>& issues) {
  std::vector<HostSpread> spreads;
  for (const IdMatch& issue : issues) {
    TREEFALL_ASSIGN(const std::vector<int64_t> heads, HeadsOf(connection, issue));
    // SQLite would sort all the rows, twice.
    absl::flat_hash_map<std::string, uint64_t> by_host;
    TREEFALL_TRY(connection.ForEach(
        "SELECT host, reports FROM hosts WHERE pattern IN"
        " (SELECT pattern FROM issues i JOIN memberships ON issue = i.number WHERE head = ?)",
        {heads.empty() ? 0 : heads.front()}, [&](const Row& row) {
          by_host[row.String(0)] += row.Integer(1);
          return absl::OkStatus();
        }));
    spreads.push_back(SpreadOf(by_host));
  }
  return spreads;
}

absl::StatusOr<std::string> ReadText(Connection& connection, Sql sql, const Value& key) {
  std::string text;
  TREEFALL_TRY(connection.ForEach(sql, {key}, [&](const Row& row) {
    text = row.String(0);
    return absl::OkStatus();
  }));
  return text;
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
        // SQLite's sum() fails on overflow, and senders choose these numbers.
        return connection.ForEach(
            "SELECT host, CAST(total(total) AS INTEGER) FROM losses WHERE project = ?"
            " GROUP BY host ORDER BY 2 DESC, 1",
            {row.Integer(0)}, [&](const Row& loss) {
              project.dropped.emplace_back(loss.String(0), loss.Integer(1));
              return absl::OkStatus();
            });
      }));
  return projects;
}

absl::Status AddNews(Connection& connection, int64_t issue, News::Kind kind) {
  return connection.Run("INSERT INTO news (issue, kind) VALUES (?, ?)",
                        {issue, static_cast<int64_t>(kind)});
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
