#include "storage/sqlite/overviews.h"

#include <algorithm>
#include <map>

#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "storage/activity.h"
#include "storage/sqlite/ids.h"
#include "storage/sqlite/search.h"
#include "storage/status_macros.h"

namespace treefall::sqlite {
namespace {

constexpr size_t kHostsNamed = 3;
constexpr int64_t kNewsAtOnce = 1000;
constexpr int64_t kHourNanos = kHourSeconds * kSecondNanos;

// The cells of one pattern. It takes from the counts what they can tell, and reads the rest.
class CellReader {
 public:
  CellReader(Connection& connection, Search& search, const Grain& grain, const Scan& scan)
      : connection_(connection), search_(search), grain_(grain), scan_(scan) {}

  absl::Status Read(Cell cell, CellVisitor visit) && {
    TREEFALL_TRY(Count());
    for (const auto& [key, figures] : cells_) {
      cell.host = key.first;
      cell.reports = figures.reports;
      cell.seen = figures.seen;
      visit(cell);
    }
    return absl::OkStatus();
  }

 private:
  struct Figures {
    uint64_t reports = 0;
    TimeRange seen = TimeRange::None();
  };

  void Add(std::string_view host, const TimeRange& seen, uint64_t reports) {
    const int64_t step =
        grain_.step_seconds > 0 && !grain_.by_host
            ? FloorDivide(FloorDivide(seen.first, kSecondNanos), grain_.step_seconds)
            : 0;
    Figures& figures = cells_[{std::string(host), step}];
    figures.reports += reports;
    figures.seen.Add(seen);
  }

  absl::Status Count() {
    const PatternRow& pattern = scan_.pattern;
    if (scan_.TakesAll() && grain_.by_host) {
      return connection_.ForEach(
          "SELECT host, reports, first_seen, last_seen FROM hosts WHERE pattern = ?",
          {pattern.number}, [&](const Row& row) {
            Add(row.Bytes(0), {row.Integer(2), row.Integer(3)}, row.Integer(1));
            return absl::OkStatus();
          });
    }
    if (scan_.TakesAll() && grain_.step_seconds == 0) {
      Add("", pattern.seen, pattern.reports);
      return absl::OkStatus();
    }
    const bool hours_tell = !grain_.by_host && grain_.step_seconds % kHourSeconds == 0 &&
                            !scan_.checks_host && scan_.body.empty();
    if (!hours_tell) return ReadEach({});
    for (const TimeRange& range : scan_.times) TREEFALL_TRY(CountHours(range));
    return absl::OkStatus();
  }

  absl::Status CountHours(const TimeRange& range) {
    const TimeRange& seen = scan_.pattern.seen;
    // An hour is whole if the range misses none of the pattern's reports in it.
    const int64_t first = HourOf(range.first) + (range.first > seen.first ? 1 : 0);
    const int64_t last = HourOf(range.last) - (range.last < seen.last ? 1 : 0);
    if (first > last) return ReadEach(range);
    if (range.first > seen.first) TREEFALL_TRY(ReadEach({range.first, first * kHourNanos - 1}));
    if (range.last < seen.last) TREEFALL_TRY(ReadEach({(last + 1) * kHourNanos, range.last}));
    return connection_.ForEach(
        "SELECT hour, reports FROM hours WHERE pattern = ? AND hour BETWEEN ? AND ?",
        {scan_.pattern.number, first, last}, [&](const Row& row) {
          const int64_t hour = row.Integer(0);
          Add("",
              {hour == HourOf(seen.first) ? seen.first : hour * kHourNanos,
               hour == HourOf(seen.last) ? seen.last : (hour + 1) * kHourNanos - 1},
              row.Integer(1));
          return absl::OkStatus();
        });
  }

  absl::Status ReadEach(const TimeRange& times) {
    return search_.Visit(scan_, times, true, [&](Place place) -> absl::StatusOr<bool> {
      const v1::Origin* origin = &v1::Origin::default_instance();
      if (grain_.by_host) {
        TREEFALL_ASSIGN(
            const auto id,
            connection_.Integer("SELECT origin FROM reports WHERE arrival = ?", {place.row}));
        TREEFALL_ASSIGN(origin, search_.patterns().Origin(scan_.pattern.project, id.value_or(0)));
      }
      Add(origin->host(), {place.time, place.time}, 1);
      return true;
    });
  }

  Connection& connection_;
  Search& search_;
  const Grain& grain_;
  const Scan& scan_;
  std::map<std::pair<std::string, int64_t>, Figures> cells_;
};

}  // namespace

absl::Status VisitCells(Connection& connection, const Selection& selection, const Grain& grain,
                        CellVisitor visit) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Reach::kAll));
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search->Candidates());
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const Scan scan, search->Plan(pattern));
    if (scan.times.empty()) continue;
    TREEFALL_ASSIGN(const PatternIssues* issues, search->patterns().Issues(pattern.number));
    const Cell shared{search->projects().at(pattern.project), pattern.release, pattern.environment,
                      issues->states};
    TREEFALL_TRY(CellReader(connection, *search, grain, scan).Read(shared, visit));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<HostSpread>> HostsOf(Connection& connection,
                                                const std::vector<IdMatch>& issues) {
  std::vector<HostSpread> spreads;
  for (const IdMatch& issue : issues) {
    TREEFALL_ASSIGN(const std::vector<int64_t> heads, HeadsOf(connection, issue));
    HostSpread& spread = spreads.emplace_back();
    TREEFALL_TRY(connection.ForEach(
        "SELECT host FROM hosts WHERE host != x'' AND pattern IN"
        " (SELECT pattern FROM issues i JOIN memberships ON issue = i.number WHERE head = ?)"
        " GROUP BY host ORDER BY sum(reports) DESC, host",
        {heads.empty() ? 0 : heads.front()}, [&](const Row& row) {
          if (++spread.hosts <= kHostsNamed) spread.most.push_back(row.String(0));
          return absl::OkStatus();
        }));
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
        project.number = row.Integer(0);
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
