#include "storage/sqlite/write/batch_writer.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/records.h"
#include "storage/model/report_body.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/word_index.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {

absl::StatusOr<int64_t> PatternWriter::Create(const PatternRecord& pattern, int64_t now) {
  TREEFALL_ASSIGN(const int64_t number, InsertRow(pattern));
  TREEFALL_ASSIGN(const auto created, WriteContents(number, pattern));
  for (const IssueRecord* issue : created)
    TREEFALL_TRY(PlaceNewIssue(connection_, project_, *issue, now));
  return number;
}

absl::StatusOr<int64_t> PatternWriter::InsertRow(const PatternRecord& pattern) {
  TREEFALL_TRY(connection_.Run(
      "INSERT INTO patterns"
      " (project, id, release, environment, level, reports, first_seen, last_seen, newest,"
      "  uploads, service, is_postponed) VALUES (?, ?, ?, ?, ?, 0, ?, ?, 0, ?, ?, ?)",
      {project_, Signed(pattern.id), pattern.release, pattern.environment, int64_t{pattern.level},
       INT64_MAX, INT64_MIN, pattern.uploads, pattern.service, int64_t{pattern.is_postponed}}));
  const int64_t number = connection_.LastInsertedRow();
  TREEFALL_TRY(AddBuilds(number, pattern));
  return number;
}

absl::Status PatternWriter::AddBuilds(int64_t number, const PatternRecord& pattern) {
  for (const std::string& build : pattern.builds) {
    TREEFALL_TRY(
        connection_.Run("INSERT OR IGNORE INTO builds (project, build, pattern) VALUES (?, ?, ?)",
                        {project_, build, number}));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::vector<const IssueRecord*>> PatternWriter::WriteContents(
    int64_t number, const PatternRecord& pattern) {
  for (const auto& source : pattern.sources) {
    pins_.Add(IdOfContent(source->hash()));
    TREEFALL_ASSIGN(const bool known,
                    connection_.Exists("SELECT 1 FROM sources WHERE project = ? AND hash = ?",
                                       {project_, source->hash()}));
    if (known) continue;
    TREEFALL_TRY(connection_.Run("INSERT INTO sources (project, hash, packed) VALUES (?, ?, ?)",
                                 {project_, source->hash(), Pack(source->SerializeAsString())}));
  }
  constexpr int64_t kStackRowBytes = 40;
  const int64_t rows = connection_.TotalChanges();
  const std::string stacks = Pack(StackIds(pattern));
  TREEFALL_ASSIGN(const bool are_stored, AreStacksStored(pattern, stacks));
  if (!are_stored) {
    for (const StackRecord& stack : pattern.stacks) TREEFALL_TRY(WriteStack(stack));
  }
  TREEFALL_TRY(connection_.Run("UPDATE patterns SET stack_bytes = ? WHERE number = ?",
                               {kStackRowBytes * (connection_.TotalChanges() - rows), number}));
  TREEFALL_TRY(connection_.Run("INSERT INTO outlines (pattern, packed, stacks) VALUES (?, ?, ?)",
                               {number, pattern.outline, stacks}));
  int64_t position = 0;
  std::vector<const IssueRecord*> created;
  for (const IssueRecord& issue : pattern.issues) {
    TREEFALL_ASSIGN(int64_t issue_number, IssueNumber(connection_, project_, issue.id));
    if (issue_number == 0) {
      TREEFALL_ASSIGN(issue_number, InsertIssue(issue));
      created.push_back(&issue);
    }
    if (const auto& key = issue.secondary_key; key.hash != 0) {
      TREEFALL_TRY(connection_.Run(
          "INSERT OR IGNORE INTO kin (project, hash, issue, sight, detail) VALUES (?, ?, ?, ?, ?)",
          {project_, Signed(key.hash), issue_number, key.source_level, Signed(key.detail)}));
    }
    std::string leaves;
    for (const uint32_t leaf : issue.leaves) AppendId(leaf, leaves);
    TREEFALL_TRY(connection_.Run(
        "INSERT INTO memberships"
        " (pattern, issue, position, leaf, type, file, function, line, leaves)"
        " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        {number, issue_number, position++, int64_t{issue.leaves.front()}, issue.type, issue.file,
         issue.function, issue.line ? Value(*issue.line) : Value(), Pack(leaves)}));
  }
  const IndexDocument names = DocumentOfNames(pattern.names);
  DocumentWriter documents(connection_);
  TREEFALL_TRY(documents.Add(number, names));
  TREEFALL_TRY(documents.Finish());
  return created;
}

// Returns whether a recent pattern of the same issue has the same stacks, as is usual after a new
// release. If so, the stacks are fully stored, and garbage collection will keep them.
absl::StatusOr<bool> PatternWriter::AreStacksStored(const PatternRecord& pattern,
                                                    const std::string& stacks) {
  if (pattern.issues.empty()) return false;
  std::string issue;
  AppendId(pattern.issues.front().id, issue);
  return connection_.Exists(
      "SELECT 1 FROM (SELECT pattern FROM memberships"
      " WHERE issue = (SELECT number FROM issues WHERE project = ? AND id = ?)"
      " ORDER BY pattern DESC LIMIT 8) JOIN outlines USING (pattern) WHERE stacks = ?",
      {project_, issue, stacks});
}

absl::Status PatternWriter::WriteStack(const StackRecord& stack) {
  // Continue past nodes that are already stored. A collection may have deleted their outer nodes.
  for (auto node = stack.nodes().rbegin(); node != stack.nodes().rend(); ++node) {
    if (!nodes_.insert(node->id).second) break;
    pins_.Add(node->id);
    TREEFALL_TRY(connection_.Run(
        "INSERT OR IGNORE INTO nodes (project, id, outer_node, frame) VALUES (?, ?, ?, ?)",
        {project_, Signed(node->id), Signed(node->outer), Signed(node->frame->id)}));
    TREEFALL_TRY(WriteFrame(*node->frame));
  }
  return absl::OkStatus();
}

absl::Status PatternWriter::WriteFrame(const FrameRecord& frame) {
  if (!frames_.insert(frame.id).second) return absl::OkStatus();
  pins_.Add(frame.id);
  const Value code = frame.code ? Value(Signed(frame.code->id)) : Value();
  TREEFALL_TRY(connection_.Run(
      "INSERT OR IGNORE INTO frames (project, id, code, message) VALUES (?, ?, ?, ?)",
      {project_, Signed(frame.id), code, frame.encoded}));
  return frame.code ? WriteCode(*frame.code) : absl::OkStatus();
}

absl::Status PatternWriter::WriteCode(const SharedRecord& code) {
  if (!codes_.insert(code.id).second) return absl::OkStatus();
  pins_.Add(code.id);
  return connection_.Run("INSERT OR IGNORE INTO codes (project, id, message) VALUES (?, ?, ?)",
                         {project_, Signed(code.id), code.encoded});
}

absl::StatusOr<int64_t> PatternWriter::InsertIssue(const IssueRecord& issue) {
  std::string id;
  AppendId(issue.id, id);
  TREEFALL_ASSIGN(const int64_t highest,
                  connection_.IntegerOrZero("SELECT max(number) FROM issues"));
  const int64_t number = highest + 1;
  TREEFALL_TRY(connection_.Run(
      "INSERT INTO issues (number, project, id, head, reports, first_seen, last_seen, key)"
      " VALUES (?1, ?2, ?3, ?1, 0, ?4, ?5, ?6)",
      {number, project_, id, INT64_MAX, INT64_MIN, issue.key}));
  return number;
}

BatchWriter::BatchWriter(const WriteBatch& batch, DocumentBuilder& builder) : batch_(batch) {
  for (const v1::Source* source : batch.sources) {
    bytes_ += packed_sources_.emplace_back(Pack(source->SerializeAsString())).size();
  }
  absl::flat_hash_map<ContentId, size_t> index_of_pattern;
  std::vector<std::vector<const ReportRecord*>> reports;
  for (const ReportRecord& report : batch.reports) {
    const auto [found, is_new] = index_of_pattern.try_emplace(report.pattern->id, reports.size());
    if (is_new) reports.emplace_back();
    reports[found->second].push_back(&report);
    group_of_report_.push_back(found->second);
    bytes_ += StoredSize(report);
  }
  groups_.reserve(reports.size());
  for (std::vector<IndexDocument>& built : builder.Build(reports)) {
    groups_.push_back({reports[groups_.size()][0]->pattern.get(), std::move(built)});
  }
  added_.reserve(batch.reports.size());
}

absl::Status BatchWriter::Write(Connection& connection, PinnedRows& pins,
                                CommitAggregator& aggregator) {
  connection_ = &connection;
  pins_ = &pins;
  TREEFALL_ASSIGN(project_, GetOrCreateProject(connection, batch_.project));
  TREEFALL_TRY(WriteSourcesAndLosses());
  TREEFALL_ASSIGN(
      last_tombstone_,
      connection.String("SELECT max(id) FROM tombstones WHERE project = ?", {project_}));
  PatternWriter patterns(connection, project_, pins);
  for (size_t i = 0; i < batch_.reports.size(); ++i) {
    TREEFALL_ASSIGN(added_.emplace_back(),
                    AddReport(batch_.reports[i], groups_[group_of_report_[i]], patterns));
  }
  for (Group& group : groups_) {
    if (!group.stored.empty()) aggregator.Add(group.number, group.stored, group.documents);
  }
  for (const auto& [pattern, reports] : counted_) aggregator.Add(pattern, reports, {});
  return absl::OkStatus();
}

absl::Status BatchWriter::WriteSourcesAndLosses() {
  for (size_t i = 0; i < packed_sources_.size(); ++i) {
    TREEFALL_TRY(
        connection_->Run("INSERT OR IGNORE INTO sources (project, hash, packed) VALUES (?, ?, ?)",
                         {project_, batch_.sources[i]->hash(), packed_sources_[i]}));
  }
  for (const v1::Loss* loss : batch_.losses) {
    const int64_t total = Signed(std::min<uint64_t>(loss->total(), INT64_MAX));
    TREEFALL_TRY(connection_->Run(
        "INSERT INTO losses (project, counter, total, host) VALUES (?1, ?2, ?3, ?4)"
        " ON CONFLICT DO UPDATE SET total = ?3, host = ?4 WHERE total < ?3",
        {project_, Signed(loss->counter()), total, loss->host()}));
  }
  return absl::OkStatus();
}

absl::StatusOr<IngestStore::Added> BatchWriter::AddReport(const ReportRecord& report, Group& group,
                                                          PatternWriter& patterns) {
  using enum IngestStore::Added;
  if (report.id <= last_tombstone_) {
    TREEFALL_ASSIGN(const bool was_stored,
                    connection_->Exists("SELECT 1 FROM tombstones WHERE project = ? AND id = ?",
                                        {project_, report.id}));
    if (was_stored) return kDuplicate;
  }
  std::optional<int64_t> pattern;
  if (report.counted_under != 0) {
    TREEFALL_ASSIGN(pattern,
                    connection_->Integer(
                        "SELECT number FROM patterns WHERE project = ?1 AND id = ?2"
                        " AND EXISTS (SELECT 1 FROM reports WHERE pattern = number)"
                        " AND NOT EXISTS (SELECT 1 FROM reports WHERE project = ?1 AND id = ?3)",
                        {project_, Signed(report.counted_under), report.id}));
  }
  if (!pattern) {
    TREEFALL_ASSIGN(const bool is_new, WriteReport(report, group, patterns));
    return is_new ? kStored : kDuplicate;
  }
  TREEFALL_TRY(WriteTombstone(report));
  TREEFALL_ASSIGN(const int64_t arrival,
                  connection_->IntegerOrZero("SELECT max(arrival) FROM reports"));
  counted_[*pattern].push_back({&report, arrival, /*is_kept=*/false});
  return kCounted;
}

absl::Status BatchWriter::WriteTombstone(const ReportRecord& report) {
  // It joins the last batch of tombstones, if that is recent and small.
  constexpr int64_t kMaxIds = 1000;
  const int64_t time = report.received_unix_nanos;
  TREEFALL_TRY(connection_->Run(
      "UPDATE graves SET time = max(time, ?1), ids = ids + 1"
      " WHERE number = (SELECT max(number) FROM graves) AND time > ?2 AND ids < ?3",
      {time, time - kMinuteNanos, kMaxIds}));
  if (!connection_->Changed())
    TREEFALL_TRY(connection_->Run("INSERT INTO graves (time, ids) VALUES (?, 1)", {time}));
  last_tombstone_ = std::max(last_tombstone_, report.id);
  return connection_->Run(
      "INSERT INTO tombstones (project, id, grave) SELECT ?, ?, max(number) FROM graves",
      {project_, report.id});
}

absl::StatusOr<bool> BatchWriter::WriteReport(const ReportRecord& report, Group& group,
                                              PatternWriter& patterns) {
  if (group.number == 0) {
    TREEFALL_ASSIGN(group.number, PatternNumber(*connection_, project_, group.pattern->id));
  }
  if (group.number == 0) {
    TREEFALL_ASSIGN(const bool duplicate,
                    connection_->Exists("SELECT 1 FROM reports WHERE project = ? AND id = ?",
                                        {project_, report.id}));
    if (duplicate) return false;
    TREEFALL_ASSIGN(group.number, patterns.Create(*group.pattern, report.received_unix_nanos));
  }
  TREEFALL_TRY(connection_->Run(
      "INSERT OR IGNORE INTO reports"
      " (project, id, time, received, pattern, origin, type, message, body, repeats, first_time)"
      " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
      {project_, report.id, report.time_unix_nanos, report.received_unix_nanos, group.number,
       Signed(report.origin->id), report.type, report.message, report.body, report.repeats,
       report.repeats > 0 ? Value(report.first_unix_nanos) : Value()}));
  if (!connection_->Changed()) return false;

  group.stored.push_back({&report, connection_->LastInsertedRow()});
  for (const auto& code : report.codes) {
    if (!trails_.emplace(group.number, code->id).second) continue;
    TREEFALL_TRY(patterns.WriteCode(*code));
    TREEFALL_TRY(connection_->Run("INSERT OR IGNORE INTO trails (pattern, code) VALUES (?, ?)",
                                  {group.number, Signed(code->id)}));
  }
  if (origins_.insert(report.origin->id).second) {
    pins_->Add(report.origin->id);
    TREEFALL_TRY(
        connection_->Run("INSERT OR IGNORE INTO origins (project, id, message) VALUES (?, ?, ?)",
                         {project_, Signed(report.origin->id), report.origin->encoded}));
  }
  return true;
}

}  // namespace treefall::sqlite
