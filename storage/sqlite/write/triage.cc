#include "storage/sqlite/write/triage.h"

#include <set>

#include "common/clock.h"
#include "common/status_macros.h"
#include "storage/model/responses.h"
#include "storage/model/summaries.h"
#include "storage/sqlite/db/ids.h"

namespace treefall::sqlite {
namespace {

absl::Status WriteState(Connection& connection, int64_t issue, const TriageState& state) {
  return connection.Run("UPDATE issues SET triage = ? WHERE number = ?",
                        {state.SerializeAsString(), issue});
}

absl::Status AddToHistory(Connection& connection, int64_t issue, const v1::IssueChange& entry) {
  return connection.Run("INSERT INTO changes (issue, message) VALUES (?, ?)",
                        {issue, entry.SerializeAsString()});
}

absl::Status AddEvent(Connection& connection, int64_t issue, IssueEvent::Kind kind) {
  return connection.Run("INSERT INTO news (issue, kind) VALUES (?, ?)",
                        {issue, static_cast<int64_t>(kind)});
}

// Adds the time of the release's first report in each service.
absl::Status LoadFirstSeen(Connection& connection, int64_t project, const std::string& release,
                           ReleaseTimes& first_seen) {
  return connection.ForEach(
      "SELECT service, min(first_seen) FROM patterns WHERE project = ? AND release = ? GROUP BY 1",
      {project, release},
      [&](const Row& row) { first_seen[{row.String(0), release}] = row.Integer(1); });
}

absl::Status AnnounceRegression(Connection& connection, int64_t project, int64_t root,
                                const TriageState& state) {
  if (const std::optional<uint64_t> id = SharesResolveWith(state)) {
    TREEFALL_ASSIGN(const int64_t number, IssueNumber(connection, project, *id));
    TriageState other;
    TREEFALL_TRY(connection.ForEach("SELECT triage FROM issues WHERE number = ?", {number},
                                    [&](const Row& row) { return row.Parse(0, "issue", other); }));
    if (!ClaimRegressionEvent(state, other)) return absl::OkStatus();
    TREEFALL_TRY(WriteState(connection, number, other));
  }
  return AddEvent(connection, root, IssueEvent::Kind::kRegressed);
}

absl::Status MergeOrAnnounceIssue(Connection& connection, int64_t project, int64_t number,
                                  const SecondaryKey& key) {
  std::vector<std::pair<uint64_t, SecondaryKey>> others;
  TREEFALL_TRY(connection.ForEach(
      "SELECT head, sight, detail FROM kin JOIN issues ON number = issue"
      " WHERE kin.project = ? AND hash = ?",
      {project, Signed(key.hash)}, [&](const Row& row) {
        others.emplace_back(row.Integer(0), SecondaryKey{key.hash, row.Integer(1),
                                                         static_cast<uint64_t>(row.Integer(2))});
      }));
  const std::optional<uint64_t> root = ChooseAutomaticMerge(key, others);
  if (!root) return AddEvent(connection, number, IssueEvent::Kind::kNew);
  IssueRows rows(connection, NowUnixNanos());
  TREEFALL_ASSIGN(const uint64_t issue, rows.Load(number));
  TREEFALL_ASSIGN(const uint64_t root_id, rows.Load(Signed(*root)));
  rows.graph().MergeInto(issue, root_id);
  return rows.Save();
}

}  // namespace

absl::StatusOr<uint64_t> IssueRows::Load(int64_t number) {
  if (!loaded_.contains(number)) {
    TREEFALL_TRY(
        connection_.ForEach("SELECT number, id, head, triage FROM issues"
                            " WHERE head = (SELECT head FROM issues WHERE number = ?)",
                            {number}, [&](const Row& row) {
                              loaded_[row.Integer(0)] = {row.IssueId(1), row.Integer(2)};
                              IssueGraph::Issue& issue = graph_.issues[row.IssueId(1)];
                              issue.created = row.Integer(0);
                              return row.Parse(3, "issue", issue.state);
                            }));
  }
  if (!loaded_.contains(number)) return Damaged("issue");
  return loaded_[number].id;
}

absl::Status IssueRows::LoadByIds(int64_t project, std::span<const uint64_t> ids) {
  for (const uint64_t id : ids) {
    TREEFALL_ASSIGN(const int64_t number, IssueNumber(connection_, project, id));
    if (number != 0) TREEFALL_TRY(Load(number).status());
  }
  return absl::OkStatus();
}

absl::Status IssueRows::LoadUsage() {
  for (auto& [id, issue] : graph_.issues) {
    TREEFALL_ASSIGN(
        issue.has_patterns,
        connection_.Exists("SELECT 1 FROM memberships WHERE issue = ? LIMIT 1", {NumberOf(id)}));
    TREEFALL_ASSIGN(issue.has_reports,
                    connection_.Exists("SELECT 1 FROM memberships JOIN patterns ON number = pattern"
                                       " WHERE issue = ? AND reports > removed LIMIT 1",
                                       {NumberOf(id)}));
  }
  return absl::OkStatus();
}

absl::Status IssueRows::LoadReleases(int64_t project) {
  const auto load = [&](Sql sql, int64_t number, ReleaseTimes& times) {
    return connection_.ForEach(sql, {number}, [&](const Row& row) {
      times[{row.String(0), row.String(1)}] = row.Integer(2);
    });
  };
  for (auto& [id, issue] : graph_.issues) {
    TREEFALL_TRY(
        load("SELECT service, release, max(last_seen) FROM memberships"
             " JOIN patterns ON number = pattern WHERE issue = ? GROUP BY 1, 2",
             NumberOf(id), issue.last_seen));
  }
  return load(
      "SELECT service, release, min(first_seen) FROM patterns WHERE project = ? GROUP BY 1, 2",
      project, graph_.first_seen);
}

absl::Status IssueRows::Save() {
  for (const uint64_t id : graph_.changed) {
    TREEFALL_TRY(WriteState(connection_, NumberOf(id), graph_.issues.at(id).state));
    if (const uint64_t owner = graph_.OwnerOf(id); owner != id) {
      TREEFALL_TRY(connection_.Run("UPDATE issues SET owner = ? WHERE number = ?",
                                   {NumberOf(owner), NumberOf(id)}));
    }
  }
  for (const auto& [from, to] : graph_.copied_histories) {
    TREEFALL_TRY(connection_.Run(
        "INSERT INTO changes (issue, message) SELECT ?2, message FROM changes WHERE issue = ?1"
        " ORDER BY number",
        {NumberOf(from), NumberOf(to)}));
  }
  for (const auto& [id, entry] : graph_.new_history)
    TREEFALL_TRY(AddToHistory(connection_, NumberOf(id), entry));
  std::set<int64_t> roots;
  for (const auto& [number, row] : loaded_) {
    const int64_t root = NumberOf(graph_.RootOf(row.id));
    roots.insert(root);
    if (root == row.root) continue;
    TREEFALL_TRY(connection_.Run("UPDATE issues SET head = ? WHERE number = ?", {root, number}));
  }
  for (const int64_t root : roots) TREEFALL_TRY(Recount(connection_, root));
  return absl::OkStatus();
}

absl::StatusOr<std::vector<int64_t>> UpdateIssues(Connection& connection,
                                                  const std::vector<IdMatch>& matches,
                                                  const TriageRule& rule, int64_t now) {
  std::map<std::string, IssueRows> by_project;
  std::vector<TriageTarget> targets;
  for (const IdMatch& match : matches) {
    IssueRows& rows = by_project.try_emplace(match.project, connection, now).first->second;
    targets.push_back({match, &rows.graph()});
    TREEFALL_ASSIGN(const std::vector<int64_t> numbers, IssuesOf(connection, match));
    for (const int64_t number : numbers) {
      TREEFALL_ASSIGN(targets.back().issues.emplace_back(), rows.Load(number));
    }
  }
  for (auto& [name, rows] : by_project) {
    TREEFALL_ASSIGN(const int64_t project, ProjectNumber(connection, name));
    if (rule.reads_releases) TREEFALL_TRY(rows.LoadReleases(project));
  }
  TREEFALL_ASSIGN(const std::vector<IssueRef> answer, rule.apply(targets));
  for (auto& [name, rows] : by_project) TREEFALL_TRY(rows.Save());
  std::vector<int64_t> numbers;
  numbers.reserve(answer.size());
  for (const auto& [project, id] : answer) numbers.push_back(by_project.at(project).NumberOf(id));
  return numbers;
}

absl::Status PlaceNewIssue(Connection& connection, int64_t project, const IssueRecord& issue,
                           int64_t now) {
  TREEFALL_ASSIGN(const int64_t number, IssueNumber(connection, project, issue.id));
  IssueRows rows(connection, now);
  TREEFALL_TRY(rows.LoadByIds(project, PredecessorsOf(issue)));
  TREEFALL_TRY(rows.Load(number).status());
  TREEFALL_TRY(rows.LoadUsage());
  const NewIssueStep step = treefall::PlaceNewIssue(rows.graph(), issue);
  if (!rows.graph().changed.empty()) TREEFALL_TRY(rows.Save());
  if (step == NewIssueStep::kNothing) return absl::OkStatus();
  return step == NewIssueStep::kEmitEvent
             ? AddEvent(connection, number, IssueEvent::Kind::kNew)
             : MergeOrAnnounceIssue(connection, project, number, issue.secondary_key);
}

absl::Status FollowReports(Connection& connection, int64_t project, Regrouping regrouping,
                           int64_t now) {
  if (regrouping.cause == ReprocessCause::kRules) {
    TREEFALL_TRY(connection.Run(
        "UPDATE projects SET regroupings = regroupings + 1 WHERE number = ?", {project}));
  }
  IssueRows rows(connection, now);
  TREEFALL_TRY(rows.LoadByIds(project, regrouping.IssuesToLoad()));
  TREEFALL_TRY(rows.LoadUsage());
  for (const auto& [from, to] : treefall::FollowReports(rows.graph(), std::move(regrouping))) {
    TREEFALL_TRY(connection.Run("UPDATE memberships SET issue = ? WHERE issue = ?",
                                {rows.NumberOf(to), rows.NumberOf(from)}));
  }
  return rows.Save();
}

absl::Status ApplyReports(Connection& connection, int64_t root,
                          std::span<const InsertedReport> stored) {
  int64_t project = 0;
  TriageState state;
  TREEFALL_TRY(connection.ForEach("SELECT project, triage FROM issues WHERE number = ?", {root},
                                  [&](const Row& row) {
                                    project = row.Integer(0);
                                    return row.Parse(1, "issue", state);
                                  }));
  ReleaseTimes first_seen;
  std::set<std::string> loaded;
  for (const auto& [record, arrival, is_kept] : stored) {
    const NewReport report{record->id,
                           record->pattern->release,
                           record->time_unix_nanos,
                           record->received_unix_nanos,
                           static_cast<uint64_t>(arrival),
                           record->pattern->service};
    for (const std::string& release : ReleasesNeedingFirstSeen(state, report)) {
      if (loaded.insert(release).second)
        TREEFALL_TRY(LoadFirstSeen(connection, project, release, first_seen));
    }
    const std::optional<v1::IssueChange> entry = ApplyReport(report, first_seen, state);
    if (!entry) continue;
    TREEFALL_TRY(WriteState(connection, root, state));
    TREEFALL_TRY(AnnounceRegression(connection, project, root, state));
    TREEFALL_TRY(AddToHistory(connection, root, *entry));
  }
  return absl::OkStatus();
}

absl::Status Recount(Connection& connection, int64_t root) {
  return connection.Run(
      "UPDATE issues SET (reports, first_seen, last_seen) = ("
      "  SELECT coalesce(sum(reports), 0), coalesce(min(first_seen), 0),"
      "         coalesce(max(last_seen), 0)"
      "  FROM patterns WHERE number IN ("
      "   SELECT pattern FROM issues i JOIN memberships ON issue = i.number WHERE head = ?1))"
      " WHERE number = ?1",
      {root});
}

}  // namespace treefall::sqlite
