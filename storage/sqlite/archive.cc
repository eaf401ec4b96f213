#include "storage/sqlite/archive.h"

#include <ranges>

#include "absl/container/flat_hash_set.h"
#include "common/status_macros.h"
#include "storage/model/records.h"
#include "storage/model/report_body.h"
#include "storage/model/responses.h"
#include "storage/model/time_ranges.h"
#include "storage/sqlite/db/ids.h"

namespace treefall::sqlite {
namespace {

constexpr int64_t kMaxBatchRows = 20'000;
constexpr size_t kMaxBatchBytes = size_t{16} << 20;
constexpr size_t kMaxCachedRecords = 200'000;

#define TREEFALL_REPORT_COLUMNS                                                        \
  "SELECT project, pattern, origin, id, time, received, type, message, body, arrival," \
  " repeats, first_time"

// Subtracts a report that is still stored from its pattern's counts.
void SubtractStoredReport(const ReportRecord& report, RemovedReports& removed) {
  removed.hours[HourOf(report.time_unix_nanos)].reports -= report.count();
  removed.hosts[report.origin->host].reports -= report.count();
  for (const ShapeRecord& shape : report.shapes) {
    const auto named = removed.shapes.find({shape.leaf, shape.shape});
    (named != removed.shapes.end() ? named->second
                                   : removed.shapes[{shape.leaf, std::string(kOtherShapes)}])
        .reports -= report.count();
  }
}

}  // namespace

absl::StatusOr<std::unique_ptr<Archive>> Archive::Open(const std::filesystem::path& file,
                                                       ReportDescriber describe) {
  TREEFALL_ASSIGN(auto connection, Connection::Open(file, Connection::Mode::kRead));
  TREEFALL_TRY(connection->Run("BEGIN"));
  return std::unique_ptr<Archive>(new Archive(std::move(connection), describe));
}

absl::StatusOr<std::string> Archive::Identity() {
  return connection_->String(
      "SELECT hex(id) || '-' || received FROM reports ORDER BY arrival LIMIT 1");
}

absl::StatusOr<std::string> Archive::Revision() {
  return connection_->String(
      "SELECT (SELECT total(removed) FROM patterns WHERE removed > 0)"
      " || ' ' || (SELECT count(*) FROM deleted_projects)"
      " || ' ' || (SELECT total(uploads) FROM releases)"
      " || ' ' || (SELECT coalesce(max(uploaded), 0) FROM debug_files)"
      " || coalesce(' ' || (SELECT nullif(sum(regroupings), 0) FROM projects), '')");
}

absl::StatusOr<std::vector<ArchivedRecord>> Archive::AllRecords() {
  std::vector<ArchivedRecord> records;
  TREEFALL_TRY(connection_->ForEach(
      "SELECT kind, name, key, value, version FROM records LEFT JOIN projects ON number = project"
      " WHERE project = 0 OR name IS NOT NULL",
      {}, [&](const Row& row) {
        records.push_back({{{row.String(0), row.String(1), row.String(2)}, row.String(3)},
                           static_cast<uint64_t>(row.Integer(4))});
      }));
  TREEFALL_ASSIGN(const auto upgrade, connection_->Integer("SELECT time FROM upgrade"));
  if (upgrade) records.push_back({SettingRecord(kAgesFromSetting, std::to_string(*upgrade))});
  return records;
}

absl::Status Archive::AddIssues(int64_t project, ArchivedProject& archived) {
  return connection_->ForEach(
      "SELECT number, id, key, triage, hash, sight, detail FROM issues i"
      " LEFT JOIN kin ON issue = number WHERE i.project = ? GROUP BY number ORDER BY number",
      {project}, [&](const Row& row) -> absl::Status {
        ArchivedIssue& issue = archived.issues.emplace_back();
        issue.record = {row.IssueId(1), row.String(2)};
        issue.record.secondary_key = {static_cast<uint64_t>(row.Integer(4)), row.Integer(5),
                                      static_cast<uint64_t>(row.Integer(6))};
        TREEFALL_TRY(
            connection_->ForEach("SELECT message FROM changes WHERE issue = ? ORDER BY number",
                                 {row.Integer(0)}, [&](const Row& entry) {
                                   return entry.Parse(0, "issue", issue.history.emplace_back());
                                 }));
        return row.Parse(3, "issue", issue.triage);
      });
}

absl::StatusOr<ArchivedProject> Archive::Project(const ProjectSummary& summary) {
  ArchivedProject archived{summary.name, summary.number};
  TREEFALL_ASSIGN(const int64_t project, ProjectNumber(*connection_, summary.name));
  TREEFALL_TRY(AddIssues(project, archived));
  std::vector<v1::UploadRequest>& releases = archived.releases;
  TREEFALL_TRY(connection_->ForEach(
      "SELECT release, message FROM uploads WHERE project = ? ORDER BY release", {project},
      [&](const Row& row) {
        if (releases.empty() || releases.back().release() != row.Bytes(0))
          releases.emplace_back().set_release(row.String(0));
        return row.Parse(1, "upload", *releases.back().add_files());
      }));
  TREEFALL_TRY(
      connection_->ForEach("SELECT build, has_dwarf, message FROM debug_files WHERE project = ?",
                           {project}, [&](const Row& row) {
                             archived.debug_files.push_back({row.String(0), row.Integer(1) != 0});
                             return row.Parse(2, "upload", archived.debug_files.back().file);
                           }));
  TREEFALL_TRY(connection_->ForEach("SELECT counter, total, host FROM losses WHERE project = ?",
                                    {project}, [&](const Row& row) {
                                      v1::Loss& loss = archived.losses.emplace_back();
                                      loss.set_counter(row.Integer(0));
                                      loss.set_total(row.Integer(1));
                                      loss.set_host(row.String(2));
                                    }));
  return archived;
}

absl::StatusOr<std::shared_ptr<const SharedRecord>> Archive::CodeOf(int64_t project, ContentId id) {
  std::shared_ptr<const SharedRecord>& code = codes_[{project, id}];
  if (code != nullptr) return code;
  TREEFALL_TRY(connection_->ForEach("SELECT message FROM codes WHERE project = ? AND id = ?",
                                    {project, Signed(id)}, [&](const Row& row) {
                                      SharedRecord record(row.String(0));
                                      record.id = id;
                                      code =
                                          std::make_shared<const SharedRecord>(std::move(record));
                                    }));
  if (code == nullptr) return Damaged("code");
  return code;
}

absl::Status Archive::AddStack(int64_t project, ContentId node, StackRecord& stack) {
  std::vector<std::shared_ptr<const FrameRecord>> frames;
  for (absl::flat_hash_set<ContentId> seen; node != 0;) {
    const size_t before = frames.size();
    if (!seen.insert(node).second) return Damaged("stack");
    TREEFALL_TRY(connection_->ForEach(
        "SELECT outer_node, frame, code, message FROM nodes n"
        " JOIN frames f ON f.project = n.project AND f.id = frame"
        " WHERE n.project = ? AND n.id = ?",
        {project, Signed(node)}, [&](const Row& row) -> absl::Status {
          node = row.Integer(0);
          std::shared_ptr<const FrameRecord>& known = frames_[{project, row.Integer(1)}];
          if (known == nullptr) {
            v1::Frame frame;
            TREEFALL_TRY(row.Parse(3, "frame", frame));
            std::shared_ptr<const SharedRecord> code;
            if (!row.IsNull(2)) {
              TREEFALL_ASSIGN(code, CodeOf(project, row.Integer(2)));
            }
            known = std::make_shared<const FrameRecord>(frame, std::move(code));
          }
          frames.push_back(known);
          return absl::OkStatus();
        }));
    if (frames.size() == before) return Damaged("stack");
  }
  for (const auto& frame : frames | std::views::reverse) stack.Append(frame);
  return absl::OkStatus();
}

// The result's `uploads` is 0, because the destination store has its own upload versions.
absl::StatusOr<std::shared_ptr<const PatternRecord>> Archive::PatternOf(int64_t project,
                                                                        int64_t number) {
  if (const auto known = patterns_.find({project, number}); known != patterns_.end())
    return known->second;
  if (patterns_.size() + frames_.size() + origins_.size() > kMaxCachedRecords) {
    patterns_ = {};
    frames_ = {};
    codes_ = {};
    origins_ = {};
  }
  PatternRecord pattern;
  TREEFALL_TRY(connection_->ForEach(
      "SELECT id, release, environment, level, packed, stacks, service, is_postponed FROM patterns"
      " JOIN outlines ON pattern = number WHERE number = ?",
      {number}, [&](const Row& row) -> absl::Status {
        pattern = {static_cast<ContentId>(row.Integer(0)), row.String(1), row.String(2),
                   static_cast<v1::Level>(row.Integer(3)), row.String(6), row.String(4)};
        pattern.is_postponed = row.Integer(7) != 0;
        TREEFALL_ASSIGN(const std::string ids, Unpack(row.Bytes(5)));
        for (const ContentId node : SplitIds(ids))
          TREEFALL_TRY(AddStack(project, node, pattern.stacks.emplace_back()));
        return absl::OkStatus();
      }));
  TREEFALL_TRY(connection_->ForEach(
      "SELECT id, key, leaves, type, file, function, line FROM memberships"
      " JOIN issues ON number = issue WHERE pattern = ? ORDER BY position",
      {number}, [&](const Row& row) -> absl::Status {
        TREEFALL_ASSIGN(const std::string bytes, Unpack(row.Bytes(2)));
        const std::vector<uint64_t> leaves = SplitIds(bytes);
        if (leaves.empty()) return Damaged("pattern");
        IssueRecord& issue = pattern.issues.emplace_back();
        issue = {row.IssueId(0), row.String(1), {}, row.String(3), row.String(4), row.String(5)};
        issue.leaves.assign(leaves.begin(), leaves.end());
        if (!row.IsNull(6)) issue.line = static_cast<int32_t>(row.Integer(6));
        return absl::OkStatus();
      }));
  TREEFALL_TRY(
      connection_->ForEach("SELECT build FROM builds WHERE pattern = ?", {number},
                           [&](const Row& row) { pattern.builds.push_back(row.String(0)); }));
  if (pattern.id == 0 || pattern.issues.empty()) return Damaged("pattern");
  return patterns_[{project, number}] = std::make_shared<const PatternRecord>(std::move(pattern));
}

absl::StatusOr<ReportRecord> Archive::RecordOf(const Row& row) {
  const int64_t project = row.Integer(0);
  ReportRecord record{row.String(3), row.Integer(4), row.Integer(5), row.String(6), row.String(7)};
  record.body = row.String(8);
  record.repeats = row.Integer(10);
  record.first_unix_nanos = row.Integer(11);
  TREEFALL_ASSIGN(record.pattern, PatternOf(project, row.Integer(1)));
  std::shared_ptr<const OriginRecord>& origin = origins_[{project, row.Integer(2)}];
  if (origin == nullptr) {
    TREEFALL_TRY(connection_->ForEach("SELECT message FROM origins WHERE project = ? AND id = ?",
                                      {project, row.Integer(2)}, [&](const Row& found) {
                                        v1::Origin parsed;
                                        if (parsed.ParseFromString(found.String(0)))
                                          origin = std::make_shared<const OriginRecord>(parsed);
                                      }));
  }
  if (origin == nullptr) return Damaged("origin");
  record.origin = origin;

  v1::Report report;
  TREEFALL_TRY(DescribeRecord(describe_, record, report));
  absl::flat_hash_set<ContentId> seen = {0};
  for (const v1::Frame& frame : report.trail().frames()) {
    if (!seen.insert(frame.code()).second) continue;
    TREEFALL_ASSIGN(record.codes.emplace_back(), CodeOf(project, frame.code()));
  }
  return record;
}

absl::StatusOr<int64_t> Archive::CountReportsAfter(int64_t arrival) {
  return connection_->IntegerOrZero(
      "SELECT count(*) FROM reports WHERE arrival > ?"
      " AND +project IN (SELECT number FROM projects)",
      {arrival});
}

absl::StatusOr<std::vector<WriteBatch>> Archive::ReportsAfter(int64_t& arrival) {
  std::vector<WriteBatch> batches;
  size_t bytes = 0;
  TREEFALL_TRY(connection_->While(
      TREEFALL_REPORT_COLUMNS
      ", name FROM reports CROSS JOIN projects ON number = project"
      " WHERE arrival > ? ORDER BY arrival LIMIT ?",
      {arrival, kMaxBatchRows}, [&](const Row& row) -> absl::StatusOr<bool> {
        auto batch = std::ranges::find(batches, row.Bytes(12), &WriteBatch::project);
        if (batch == batches.end()) batch = batches.insert(batch, {row.String(12)});
        TREEFALL_ASSIGN(batch->reports.emplace_back(), RecordOf(row));
        arrival = row.Integer(9);
        bytes += StoredSize(batch->reports.back());
        return bytes < kMaxBatchBytes;
      }));
  return batches;
}

absl::Status Archive::VisitSources(
    const std::string& project,
    absl::FunctionRef<absl::Status(std::span<const v1::Source>)> visit) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(*connection_, project));
  std::vector<v1::Source> sources;
  size_t bytes = 0;
  const auto add = [&](const Row& row) -> absl::Status {
    TREEFALL_ASSIGN(const std::string message, Unpack(row.Bytes(0)));
    if (!sources.emplace_back().ParseFromString(message)) return Damaged("source");
    bytes += message.size() + kReportOverheadBytes;
    if (bytes < kMaxBatchBytes) return absl::OkStatus();
    bytes = 0;
    return visit(std::exchange(sources, {}));
  };
  TREEFALL_TRY(connection_->ForEach("SELECT packed FROM sources WHERE project = ?", {number}, add));
  return visit(sources);
}

absl::Status Archive::VisitTombstones(
    absl::FunctionRef<absl::Status(const std::vector<Tombstone>&)> visit) {
  std::vector<Tombstone> batch;
  TREEFALL_TRY(connection_->ForEach(
      "SELECT name, id, time FROM tombstones JOIN graves g ON g.number = grave"
      " JOIN projects p ON p.number = project",
      {}, [&](const Row& row) {
        batch.push_back({row.String(0), row.String(1), row.Integer(2)});
        return std::ssize(batch) < kMaxBatchRows ? absl::OkStatus()
                                                 : visit(std::exchange(batch, {}));
      }));
  return visit(batch);
}

// The counts include reports that are still stored, except for `minutes`, which has only removed
// ones.
absl::Status Archive::ReadCounts(int64_t pattern, RemovedReports& removed) {
  const auto read = [&](Sql sql, auto visit) {
    return connection_->ForEach(sql, {pattern}, visit);
  };
  const TimeRange seen = removed.total.seen;
  TREEFALL_TRY(read("SELECT hour, reports FROM hours WHERE pattern = ?", [&](const Row& row) {
    const int64_t hour = row.Integer(0);
    removed.hours[hour] = {row.Integer(1), PartOfHour(seen, hour)};
  }));
  TREEFALL_TRY(read("SELECT time, reports FROM minutes WHERE pattern = ?",
                    [&](const Row& row) { removed.minutes[row.Integer(0)] = row.Integer(1); }));
  TREEFALL_TRY(read("SELECT host, reports, first_seen, last_seen FROM hosts WHERE pattern = ?",
                    [&](const Row& row) {
                      removed.hosts[row.String(0)] = {row.Integer(1),
                                                      {row.Integer(2), row.Integer(3)}};
                    }));
  return read("SELECT leaf, shape, reports, last_seen, message FROM shapes WHERE pattern = ?",
              [&](const Row& row) {
                removed.shapes[{row.Integer(0), row.String(1)}] = {
                    row.Integer(2), {row.Integer(3), row.Integer(3)}, row.String(4)};
              });
}

absl::Status Archive::VisitRemoved(Importer::RemovedVisitor visit) {
  return connection_->ForEach(
      "SELECT project, p.number, name, removed, first_seen, last_seen, reports > removed"
      " FROM patterns p JOIN projects ON projects.number = project WHERE removed > 0",
      {}, [&](const Row& row) -> absl::Status {
        const TimeRange seen{row.Integer(4), row.Integer(5)};
        RemovedReports removed{row.String(2), nullptr, row.Integer(6) != 0, {row.Integer(3), seen}};
        TREEFALL_ASSIGN(removed.pattern, PatternOf(row.Integer(0), row.Integer(1)));
        TREEFALL_TRY(ReadCounts(row.Integer(1), removed));
        const auto subtract = [&](const Row& report) -> absl::Status {
          TREEFALL_ASSIGN(const ReportRecord record, RecordOf(report));
          SubtractStoredReport(record, removed);
          return absl::OkStatus();
        };
        TREEFALL_TRY(connection_->ForEach(TREEFALL_REPORT_COLUMNS " FROM reports WHERE pattern = ?",
                                          {row.Integer(1)}, subtract));
        return visit(removed);
      });
}

}  // namespace treefall::sqlite
