#include "storage/sqlite/lists.h"

#include <algorithm>
#include <compare>
#include <functional>

#include "absl/strings/escaping.h"
#include "storage/sqlite/id_list.h"
#include "storage/status_macros.h"

namespace treefall::sqlite {
namespace {

// Half of what a gRPC client takes unless told otherwise.
constexpr size_t kPageBytes = size_t{2} << 20;
constexpr size_t kReportIdDigits = 32;
constexpr size_t kIssueIdDigits = 16;

struct Project {
  int64_t number;
  std::string name;
};

// A row's place in a list, which runs from the greatest down.
struct Place {
  int64_t time;
  int64_t row;

  auto operator<=>(const Place&) const = default;
};

// The one with this name, or all for an empty name.
absl::StatusOr<std::vector<Project>> ProjectsNamed(Connection& connection, std::string_view name) {
  std::vector<Project> projects;
  TREEFALL_TRY(
      connection.ForEach("SELECT number, name FROM projects WHERE ?1 IN ('', name) ORDER BY name",
                         {Text{name}}, [&](const Row& row) {
                           projects.push_back({row.Integer(0), row.String(1)});
                           return absl::OkStatus();
                         }));
  return projects;
}

// A page starts at a place, not after a count of rows, so new reports do not shift it.
absl::StatusOr<Place> StartOf(std::string_view page) {
  if (page.empty()) return Place{INT64_MAX, INT64_MAX};
  if (page.size() != 2 * sizeof(uint64_t)) {
    return absl::InvalidArgumentError(
        "`page` is not the `next_page` of an answer; leave it empty for the first page");
  }
  const std::vector<uint64_t> parts = SplitIds(page);
  return Place{Signed(parts[0]), Signed(parts[1])};
}

// Calls `add` for each row of a page, and returns the next page. `add` says how large its row was.
//
// Each project has its own range of the index, so `places` reads one project at a time: it takes
// the project, the start's time and row, the earliest time that can still be on the page, and a
// limit.
absl::StatusOr<std::string> ReadPage(Connection& connection, const PageQuery& query,
                                     const std::vector<Project>& projects, Sql places,
                                     absl::FunctionRef<absl::StatusOr<size_t>(int64_t row)> add) {
  TREEFALL_ASSIGN(const Place start, StartOf(query.page));
  const size_t wanted = query.size + 1;
  std::vector<Place> best;
  for (const Project& project : projects) {
    const int64_t earliest = best.size() == wanted ? best.back().time : INT64_MIN;
    TREEFALL_TRY(connection.ForEach(
        places, {project.number, start.time, start.row, earliest, Signed(wanted)},
        [&](const Row& row) {
          best.push_back({row.Integer(0), row.Integer(1)});
          return absl::OkStatus();
        }));
    std::ranges::sort(best, std::greater());
    best.resize(std::min(best.size(), wanted));
  }

  size_t count = 0;
  for (size_t bytes = 0; count < std::min(best.size(), query.size) && bytes < kPageBytes; ++count) {
    TREEFALL_ASSIGN(const size_t size, add(best[count].row));
    bytes += size;
  }
  std::string next;
  if (count < best.size()) {
    AppendId(best[count].time, next);
    AppendId(best[count].row, next);
  }
  return next;
}

absl::StatusOr<size_t> ReadIssue(Connection& connection, int64_t number, v1::Issue& issue) {
  TREEFALL_TRY(connection.ForEach(
      "SELECT id, name, type, message, file, function, line, reports, first_seen, last_seen"
      " FROM issues JOIN projects ON projects.number = project WHERE issues.number = ?",
      {number}, [&](const Row& row) {
        issue.set_id(absl::BytesToHexString(row.String(0)));
        issue.set_project(row.String(1));
        issue.set_type(row.String(2));
        issue.set_message(row.String(3));
        issue.set_file(row.String(4));
        issue.set_function(row.String(5));
        if (!row.IsNull(6)) issue.set_line(static_cast<int32_t>(row.Integer(6)));
        issue.set_status(v1::Issue::STATUS_OPEN);
        issue.set_reports(row.Integer(7));
        issue.set_first_seen_unix_nanos(row.Integer(8));
        issue.set_last_seen_unix_nanos(row.Integer(9));
        return absl::OkStatus();
      }));
  return issue.ByteSizeLong();
}

absl::StatusOr<size_t> ReadSummary(Connection& connection, int64_t arrival,
                                   v1::ReportSummary& summary) {
  TREEFALL_TRY(connection.ForEach(
      "SELECT r.id, p.name, r.time, r.type, r.message, r.issues, o.message FROM reports r"
      " JOIN projects p ON p.number = r.project"
      " LEFT JOIN origins o ON o.project = r.project AND o.id = r.origin WHERE r.arrival = ?",
      {arrival}, [&](const Row& row) {
        summary.set_id(row.String(0));
        summary.set_project(row.String(1));
        summary.set_time_unix_nanos(row.Integer(2));
        summary.set_type(row.String(3));
        summary.set_message(row.String(4));
        for (const uint64_t issue : SplitIds(row.Bytes(5))) summary.add_issues(IssueIdText(issue));
        // A damaged origin must not hide the rest of the list.
        if (!summary.mutable_origin()->ParseFromString(row.String(6))) summary.clear_origin();
        return absl::OkStatus();
      }));
  return summary.ByteSizeLong();
}

absl::StatusOr<uint64_t> DroppedReports(Connection& connection,
                                        const std::vector<Project>& projects) {
  // SQLite's sum() fails on overflow, and senders choose these numbers.
  uint64_t dropped = 0;
  for (const Project& project : projects) {
    TREEFALL_TRY(connection.ForEach(
        "SELECT total FROM losses WHERE project = ?", {project.number}, [&](const Row& row) {
          dropped += std::min<uint64_t>(row.Integer(0), UINT64_MAX - dropped);
          return absl::OkStatus();
        }));
  }
  return dropped;
}

std::string Padded(std::string_view prefix, size_t digits, char filler) {
  return absl::HexStringToBytes(std::string(prefix).append(digits - prefix.size(), filler));
}

}  // namespace

absl::StatusOr<v1::ListIssuesResponse> ListIssues(Connection& connection, const PageQuery& query) {
  TREEFALL_ASSIGN(const std::vector<Project> projects, ProjectsNamed(connection, query.project));
  v1::ListIssuesResponse response;
  TREEFALL_ASSIGN(
      *response.mutable_next_page(),
      ReadPage(connection, query, projects,
               "SELECT last_seen, number FROM issues WHERE project = ?1"
               " AND last_seen BETWEEN ?4 AND ?2 AND (last_seen < ?2 OR number <= ?3)"
               " ORDER BY last_seen DESC, number DESC LIMIT ?5",
               [&](int64_t row) { return ReadIssue(connection, row, *response.add_issues()); }));
  TREEFALL_ASSIGN(const uint64_t dropped, DroppedReports(connection, projects));
  response.set_dropped_reports(dropped);
  return response;
}

absl::StatusOr<v1::ListReportsResponse> ListReports(Connection& connection,
                                                    const PageQuery& query) {
  TREEFALL_ASSIGN(const std::vector<Project> projects, ProjectsNamed(connection, query.project));
  v1::ListReportsResponse response;
  TREEFALL_ASSIGN(
      *response.mutable_next_page(),
      ReadPage(connection, query, projects,
               "SELECT time, arrival FROM reports WHERE project = ?1"
               " AND time BETWEEN ?4 AND ?2 AND (time < ?2 OR arrival <= ?3)"
               " ORDER BY time DESC, arrival DESC LIMIT ?5",
               [&](int64_t row) { return ReadSummary(connection, row, *response.add_reports()); }));
  return response;
}

absl::StatusOr<std::vector<IdMatch>> FindIds(Connection& connection, std::string_view project,
                                             std::string_view prefix, size_t limit) {
  TREEFALL_ASSIGN(const std::vector<Project> projects, ProjectsNamed(connection, project));
  std::vector<IdMatch> matches;
  const auto find = [&](IdMatch::Kind kind, size_t digits, Sql sql) {
    if (prefix.size() > digits) return absl::OkStatus();
    const std::string low = Padded(prefix, digits, '0');
    const std::string high = Padded(prefix, digits, 'f');
    const size_t most = matches.size() + limit;
    for (const Project& each : projects) {
      TREEFALL_TRY(connection.ForEach(
          sql, {each.number, low, high, Signed(most - matches.size())}, [&](const Row& row) {
            matches.push_back({kind, each.name, absl::BytesToHexString(row.String(0))});
            return absl::OkStatus();
          }));
    }
    return absl::OkStatus();
  };
  TREEFALL_TRY(
      find(IdMatch::Kind::kIssue, kIssueIdDigits,
           "SELECT id FROM issues WHERE project = ? AND id BETWEEN ? AND ? ORDER BY id LIMIT ?"));
  TREEFALL_TRY(
      find(IdMatch::Kind::kReport, kReportIdDigits,
           "SELECT id FROM reports WHERE project = ? AND id BETWEEN ? AND ? ORDER BY id LIMIT ?"));
  return matches;
}

}  // namespace treefall::sqlite
