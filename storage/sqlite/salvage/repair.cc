#include "storage/sqlite/salvage/repair.h"

#include <algorithm>
#include <deque>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/pattern_reader.h"
#include "storage/sqlite/retention/steps.h"
#include "storage/sqlite/retention/subtraction.h"
#include "storage/sqlite/salvage/lost_stacks.h"
#include "storage/sqlite/salvage/stored_messages.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {
namespace {

constexpr char kRestoreParents[] = R"sql(
INSERT OR IGNORE INTO projects (number, name)
  SELECT DISTINCT project, iif(project = 1, 'default', 'salvaged-' || project) FROM reports
  WHERE project NOT IN (SELECT number FROM deleted_projects);
INSERT OR IGNORE INTO releases (project, name, uploads, uploaded)
  SELECT project, release, 1, unixepoch() * 1000000000
  FROM (SELECT project, release FROM uploads UNION SELECT project, x'' FROM debug_files);
DELETE FROM graves WHERE number NOT IN (SELECT grave FROM tombstones);
INSERT OR IGNORE INTO graves (number, time, ids)
  SELECT grave, unixepoch() * 1000000000, count(*) FROM tombstones GROUP BY grave;
DELETE FROM memberships WHERE issue NOT IN (SELECT number FROM issues);
DELETE FROM kin WHERE issue NOT IN (SELECT number FROM issues);
DELETE FROM changes WHERE issue NOT IN (SELECT number FROM issues);
UPDATE news SET issue = 0 WHERE issue NOT IN (SELECT number FROM issues);
)sql";

// Derives each issue's merge root and owner again. An issue whose parent is lost becomes a root.
absl::Status RepairMerges(Connection& connection, int64_t project) {
  IssueGraph graph;
  std::map<uint64_t, int64_t> numbers;
  TREEFALL_TRY(connection.ForEach("SELECT id, number, triage FROM issues WHERE project = ?",
                                  {project}, [&](const Row& row) {
                                    numbers[row.IssueId(0)] = row.Integer(1);
                                    TriageState& state = graph.issues[row.IssueId(0)].state;
                                    if (!row.Parse(2, "issue", state).ok()) state.Clear();
                                  }));
  for (auto& [id, issue] : graph.issues) {
    if (numbers.contains(issue.state.merged_into())) continue;
    issue.state.clear_merged_into();
    issue.state.clear_took_over_unix_nanos();
  }
  for (const auto& [id, issue] : graph.issues) {
    TREEFALL_TRY(connection.Run(
        "UPDATE issues SET triage = ?, head = ?, owner = nullif(?, number) WHERE number = ?",
        {issue.state.SerializeAsString(), numbers[graph.RootOf(id)], numbers[graph.OwnerOf(id)],
         numbers[id]}));
  }
  return absl::OkStatus();
}

absl::Status DeleteInvalidRows(Connection& connection, const MessageColumn& column) {
  std::vector<std::string> invalid;
  TREEFALL_TRY(connection.ForEach(column.select, {}, [&](const Row& row) {
    if (!column.is_valid(row.String(0))) invalid.push_back(row.String(0));
  }));
  for (const std::string& value : invalid) TREEFALL_TRY(connection.Run(column.remove, {value}));
  return absl::OkStatus();
}

class PatternRepair {
 public:
  PatternRepair(Connection& connection, int64_t pattern, const Derivations& derivations,
                SalvageResult& result)
      : connection_(connection), pattern_(pattern), derivations_(derivations), result_(result) {}

  absl::Status Run() {
    TREEFALL_TRY(
        connection_.ForEach("SELECT project FROM patterns WHERE number = ?1"
                            " UNION ALL SELECT project FROM reports WHERE pattern = ?1 LIMIT 1",
                            {pattern_}, [&](const Row& row) { project_ = row.Integer(0); }));
    TREEFALL_ASSIGN(const bool is_in_project,
                    connection_.Exists("SELECT 1 FROM projects WHERE number = ?", {project_}));
    if (!is_in_project) return Delete();
    const auto memberships = PatternReader(connection_).Memberships(pattern_);
    if (!memberships.ok() || memberships->empty()) return DeleteAsLost();
    TREEFALL_TRY(ReadBodies(*memberships));
    if (!arrivals_.empty()) {
      TREEFALL_TRY(RestoreRow());
      TREEFALL_TRY(RestoreOrigins());
      TREEFALL_TRY(RestoreOutline());
    } else if (!PatternReader(connection_).Outline(pattern_).ok()) {
      return DeleteAsLost();
    }
    return CountAndIndex();
  }

  // Whether the pattern's last stored report is among those lost.
  bool emptied() const { return emptied_; }

 private:
  absl::StatusOr<int64_t> CountStored() {
    return connection_.IntegerOrZero("SELECT sum(1 + repeats) FROM reports WHERE pattern = ?",
                                     {pattern_});
  }

  absl::Status Delete() {
    TREEFALL_TRY(connection_.Run("DELETE FROM reports WHERE pattern = ?", {pattern_}));
    return DeletePattern(connection_, pattern_);
  }

  absl::Status DeleteAsLost() {
    TREEFALL_ASSIGN(const int64_t stored, CountStored());
    TREEFALL_ASSIGN(const int64_t expected,
                    connection_.IntegerOrZero(
                        "SELECT reports - removed FROM patterns WHERE number = ?", {pattern_}));
    result_.lost_reports += std::max(stored, expected);
    return Delete();
  }

  // Deletes the reports that are not readable.
  absl::Status ReadBodies(const std::vector<StoredPattern::Membership>& memberships) {
    uint32_t last_leaf = 0;
    for (const auto& each : memberships)
      last_leaf = std::max(last_leaf, std::ranges::max(each.leaves));
    std::vector<int64_t> unreadable;
    TREEFALL_TRY(connection_.ForEach(
        "SELECT arrival, body, type, message FROM reports WHERE pattern = ? ORDER BY arrival",
        {pattern_}, [&](const Row& row) {
          v1::Report report;
          const bool is_readable =
              UnpackBody(row.Bytes(1), row.Bytes(2), row.Bytes(3), report).ok() &&
              std::cmp_less(last_leaf, report.exceptions_size()) && depths_.Add(report);
          (is_readable ? arrivals_ : unreadable).push_back(row.Integer(0));
          if (is_readable) example_ = std::move(report);
        }));
    for (const int64_t arrival : unreadable)
      TREEFALL_TRY(connection_.Run("DELETE FROM reports WHERE arrival = ?", {arrival}));
    TREEFALL_ASSIGN(const int64_t origin,
                    connection_.IntegerOrZero(
                        "SELECT origin FROM reports r JOIN origins o ON o.project = r.project"
                        " AND o.id = origin WHERE pattern = ? LIMIT 1",
                        {pattern_}));
    PatternReader reader(connection_);
    if (const auto found = reader.Origin(project_, origin); found.ok()) origin_ = **found;
    return absl::OkStatus();
  }

  // The id of a pattern that is not as it was. Later reports then start a sound pattern.
  int64_t NewId() const { return Signed(IdOfContent(absl::StrCat("salvaged ", pattern_))); }

  absl::Status RestoreRow() {
    return connection_.Run(
        "INSERT OR IGNORE INTO patterns (number, project, id, release, environment, level, reports,"
        " first_seen, last_seen, newest, uploads) SELECT ?1, ?2, ?3, ?4, ?5, ?6,"
        " (SELECT coalesce(sum(reports), 0) FROM hours WHERE pattern = ?1),"
        " min(time), max(time), max(arrival), 0 FROM reports WHERE pattern = ?1",
        {pattern_, project_, NewId(), origin_.release(), origin_.environment(),
         int64_t{example_.level()}});
  }

  // A report whose origin is lost keeps its release and environment, but has no host.
  absl::Status RestoreOrigins() {
    origin_.Clear();
    TREEFALL_TRY(connection_.ForEach("SELECT release, environment FROM patterns WHERE number = ?",
                                     {pattern_}, [&](const Row& row) {
                                       origin_.set_release(row.String(0));
                                       origin_.set_environment(row.String(1));
                                     }));
    const OriginRecord unknown(origin_);
    TREEFALL_ASSIGN(
        const std::vector<int64_t> origins,
        connection_.Integers("SELECT DISTINCT origin FROM reports WHERE pattern = ?", {pattern_}));
    for (const int64_t origin : origins) {
      if (PatternReader(connection_).Origin(project_, origin).ok()) continue;
      // An origin is kept only while its host has a count, so the hosts must be counted again.
      TREEFALL_TRY(connection_.Run("DELETE FROM hosts WHERE pattern = ?", {pattern_}));
      TREEFALL_TRY(connection_.Run("INSERT OR IGNORE INTO origins VALUES (?, ?, ?)",
                                   {project_, Signed(unknown.id), unknown.encoded}));
      TREEFALL_TRY(connection_.Run("UPDATE reports SET origin = ? WHERE pattern = ? AND origin = ?",
                                   {Signed(unknown.id), pattern_, origin}));
    }
    return absl::OkStatus();
  }

  absl::Status RestoreOutline() {
    if (!PatternReader(connection_).Outline(pattern_).ok()) {
      TREEFALL_TRY(connection_.Run(
          "INSERT INTO outlines VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET packed = ?2",
          {pattern_, Pack(derivations_.outline_of(example_, origin_).SerializeAsString()),
           Pack("")}));
    }
    TREEFALL_ASSIGN(const bool has_lost_frames,
                    ReplaceLostFrames(connection_, project_, pattern_, depths_));
    if (has_lost_frames) {
      result_.reports_with_lost_frames += std::ssize(arrivals_);
      TREEFALL_TRY(connection_.Run("UPDATE OR IGNORE patterns SET id = ? WHERE number = ?",
                                   {NewId(), pattern_}));
    }
    PatternReader reader(connection_);
    TREEFALL_ASSIGN(v1::Report outline, reader.Outline(pattern_));
    TREEFALL_TRY(reader.AddStacks(project_, pattern_, outline));
    const IndexDocument names = DocumentOfNames(derivations_.names_of(outline));
    DocumentWriter documents(connection_);
    TREEFALL_TRY(documents.Add(pattern_, names));
    return documents.Finish();
  }

  // If any of the counts by hour, host or shape are lost, the stored reports are counted again.
  absl::Status CountAndIndex() {
    int64_t total = -1, removed = 0;
    bool has_counts = false;
    TREEFALL_TRY(connection_.ForEach(
        "SELECT reports, removed, reports = (SELECT sum(reports) FROM hours WHERE pattern = ?1)"
        " AND reports = (SELECT sum(reports) FROM hosts WHERE pattern = ?1)"
        " AND reports <= (SELECT sum(reports) FROM shapes WHERE pattern = ?1)"
        " FROM patterns WHERE number = ?1",
        {pattern_}, [&](const Row& row) {
          total = row.Integer(0);
          removed = row.Integer(1);
          has_counts = row.Integer(2) != 0;
        }));
    if (total < 0) return Delete();
    if (!has_counts && !arrivals_.empty()) {
      for (const Sql sql :
           {Sql("DELETE FROM hours WHERE pattern = ?"), Sql("DELETE FROM hosts WHERE pattern = ?"),
            Sql("DELETE FROM shapes WHERE pattern = ?")}) {
        TREEFALL_TRY(connection_.Run(sql, {pattern_}));
      }
    }
    constexpr size_t kReportsPerBatch = 256;
    for (std::span<const int64_t> left = arrivals_; !left.empty();) {
      const auto batch = left.first(std::min(left.size(), kReportsPerBatch));
      left = left.subspan(batch.size());
      TREEFALL_TRY(IndexReports(batch, /*should_count=*/!has_counts));
    }
    TREEFALL_ASSIGN(const int64_t stored, CountStored());
    total = std::max(total, stored);
    result_.lost_reports += std::max<int64_t>(total - removed - stored, 0);
    TREEFALL_TRY(connection_.Run(
        "UPDATE patterns SET reports = ?2, removed = ?2 - ?3, (repeats, bytes) = (SELECT"
        " coalesce(sum(repeats), 0), coalesce(sum(?4 + length(message) + length(body)), 0)"
        " FROM reports WHERE pattern = ?1) WHERE number = ?1",
        {pattern_, total, stored, kReportOverheadBytes}));
    if (stored > 0) return absl::OkStatus();
    if (total > removed) emptied_ = true;
    return connection_.Run("UPDATE outlines SET stacks = ? WHERE pattern = ?",
                           {Pack(""), pattern_});
  }

  absl::Status IndexReports(std::span<const int64_t> arrivals, bool should_count) {
    TREEFALL_ASSIGN(RecordReader reader,
                    RecordReader::Start(connection_, project_, pattern_, derivations_.describe));
    std::deque<ReportRecord> records;
    std::vector<InsertedReport> stored;
    std::vector<std::vector<const ReportRecord*>> group(1);
    for (const int64_t arrival : arrivals) {
      TREEFALL_ASSIGN(records.emplace_back(), reader.Read(arrival));
      stored.push_back({&records.back(), arrival});
      group[0].push_back(&records.back());
    }
    const std::vector<std::vector<IndexDocument>> built = DocumentBuilder().Build(group);
    DocumentWriter documents(connection_);
    for (const IndexDocument& document : built[0]) TREEFALL_TRY(documents.Add(pattern_, document));
    TREEFALL_TRY(documents.Finish());
    if (!should_count) return absl::OkStatus();
    CommitAggregator aggregator;
    aggregator.Add(pattern_, stored, {});
    return aggregator.WritePatterns(connection_);
  }

  Connection& connection_;
  const int64_t pattern_;
  const Derivations& derivations_;
  SalvageResult& result_;
  int64_t project_ = 0;
  std::vector<int64_t> arrivals_;  // Of the readable reports.
  v1::Report example_;
  v1::Origin origin_;
  StackDepths depths_;
  bool emptied_ = false;
};

absl::Status RepairPatterns(Connection& connection, const Derivations& derivations,
                            SalvageResult& result) {
  TREEFALL_ASSIGN(const std::vector<int64_t> patterns,
                  connection.Integers(
                      "SELECT number FROM patterns UNION SELECT pattern FROM reports"
                      " UNION SELECT pattern FROM outlines UNION SELECT pattern FROM memberships"
                      " UNION SELECT pattern FROM hours UNION SELECT pattern FROM minutes"
                      " UNION SELECT pattern FROM hosts UNION SELECT pattern FROM shapes"
                      " UNION SELECT pattern FROM builds UNION SELECT pattern FROM trails",
                      {}));
  std::vector<int64_t> emptied;
  for (const int64_t pattern : patterns) {
    PatternRepair repair(connection, pattern, derivations, result);
    TREEFALL_TRY(repair.Run());
    if (repair.emptied()) emptied.push_back(pattern);
  }
  for (const int64_t pattern : emptied) TREEFALL_TRY(MergeIntoPlaceholder(connection, pattern));
  return absl::OkStatus();
}

}  // namespace

absl::Status RepairRows(Connection& connection, const Derivations& derivations,
                        SalvageResult& result) {
  TREEFALL_TRY(connection.RunScript(kRestoreParents));
  TREEFALL_TRY(GetOrCreateProject(connection, "default").status());
  for (const MessageColumn& column : kMessageColumns)
    TREEFALL_TRY(DeleteInvalidRows(connection, column));
  TREEFALL_ASSIGN(const std::vector<int64_t> projects,
                  connection.Integers("SELECT DISTINCT project FROM issues", {}));
  for (const int64_t project : projects) TREEFALL_TRY(RepairMerges(connection, project));
  TREEFALL_TRY(RepairPatterns(connection, derivations, result));

  TREEFALL_ASSIGN(const std::vector<int64_t> roots,
                  connection.Integers("SELECT DISTINCT head FROM issues", {}));
  for (const int64_t root : roots) TREEFALL_TRY(Recount(connection, root));
  TREEFALL_ASSIGN(result.reports, connection.IntegerOrZero("SELECT count(*) FROM reports"));
  TREEFALL_ASSIGN(
      result.issues,
      connection.IntegerOrZero("SELECT count(*) FROM issues WHERE head = number AND reports > 0"));
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
