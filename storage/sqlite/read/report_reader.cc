#include "storage/sqlite/read/report_reader.h"

#include <map>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/issue_summary.h"
#include "storage/model/packing.h"
#include "storage/model/report_body.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/pattern_reader.h"

namespace treefall::sqlite {
namespace {

absl::StatusOr<v1::Report> ReadReport(Connection& connection, PatternReader& patterns,
                                      int64_t arrival) {
  v1::Report report;
  TREEFALL_TRY(connection.ForEach(
      "SELECT id, time, received, project, pattern, origin, type, message, body FROM reports"
      " WHERE arrival = ?",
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

// By pattern, how many reports the issues among `matches` have.
absl::StatusOr<std::map<int64_t, uint64_t>> PatternsOfIssues(Connection& connection,
                                                             const std::vector<IdMatch>& matches) {
  std::map<int64_t, uint64_t> reports;
  for (const IdMatch& match : matches) {
    if (match.kind != IdMatch::Kind::kIssue) continue;
    TREEFALL_ASSIGN(const int64_t head, RootOf(connection, match));
    TREEFALL_TRY(connection.ForEach(
        "SELECT p.number, p.reports FROM issues i JOIN memberships m ON m.issue = i.number"
        " JOIN patterns p ON p.number = m.pattern WHERE i.head = ?",
        {head}, [&](const Row& row) {
          reports[row.Integer(0)] = row.Integer(1);
          return absl::OkStatus();
        }));
  }
  return reports;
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
  const auto visit_one = [&](int64_t arrival, uint64_t weight) -> absl::Status {
    TREEFALL_ASSIGN(const v1::Report report, ReadReport(connection, patterns, arrival));
    exceptions += report.exceptions_size();
    visit(report, weight);
    return absl::OkStatus();
  };

  TREEFALL_ASSIGN(const auto whole_patterns, PatternsOfIssues(connection, matches));
  for (const auto& [pattern, reports] : whole_patterns) {
    TREEFALL_ASSIGN(
        const std::vector<int64_t> newest,
        connection.Integers("SELECT arrival FROM reports WHERE pattern = ? ORDER BY time DESC, "
                            "arrival DESC LIMIT ?",
                            {pattern, ExamplesPerPattern(std::ssize(whole_patterns), exceptions)}));
    for (size_t i = newest.size(); i-- > 0;) {
      TREEFALL_TRY(visit_one(newest[i], WeightOfExample(i, newest.size(), reports)));
    }
  }

  absl::flat_hash_set<int64_t> seen;
  for (const IdMatch& match : matches) {
    if (match.kind != IdMatch::Kind::kReport) continue;
    TREEFALL_ASSIGN(const int64_t arrival, RowOf(connection, match));
    TREEFALL_ASSIGN(const std::optional<int64_t> pattern,
                    connection.Integer("SELECT pattern FROM reports WHERE arrival = ?", {arrival}));
    if (whole_patterns.contains(pattern.value_or(0)) || !seen.insert(arrival).second) continue;
    TREEFALL_TRY(visit_one(arrival, 1));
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
        const std::optional<int64_t> found,
        connection.Integer("SELECT 1 FROM sources WHERE project = ? AND hash = ?", {number, hash}));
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
    TREEFALL_TRY(connection.ForEach("SELECT message FROM codes WHERE project = ? AND id = ?",
                                    {number, Signed(id)}, [&](const Row& row) {
                                      const bool parsed = codes[id].ParseFromString(row.String(0));
                                      return parsed ? absl::OkStatus() : Damaged("code");
                                    }));
  }
  return codes;
}

}  // namespace treefall::sqlite
