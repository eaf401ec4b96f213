#include "storage/sqlite/write/batch_writer.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/packing.h"
#include "storage/sqlite/db/ids.h"

namespace treefall::sqlite {

BatchWriter::BatchWriter(const WriteBatch& batch, PassageMaker& passages) : batch_(batch) {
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
    bytes_ += WeightOf(report);
  }
  groups_.reserve(reports.size());
  for (std::vector<Passage>& made : passages.Make(reports)) {
    groups_.push_back({reports[groups_.size()][0]->pattern.get(), std::move(made)});
  }
  added_.reserve(batch.reports.size());
}

absl::Status BatchWriter::Write(Connection& connection, Pins& pins, Rollup& rollup) {
  connection_ = &connection;
  pins_ = &pins;
  TREEFALL_ASSIGN(project_, MakeProject(connection, batch_.project));
  TREEFALL_TRY(WriteSourcesAndLosses());
  TREEFALL_ASSIGN(
      last_tombstone_,
      connection.String("SELECT max(id) FROM tombstones WHERE project = ?", {project_}));
  PatternWriter patterns(connection, project_, pins);
  for (size_t i = 0; i < batch_.reports.size(); ++i) {
    TREEFALL_ASSIGN(const bool is_new,
                    WriteReport(batch_.reports[i], groups_[group_of_report_[i]], patterns));
    added_.push_back(is_new ? IngestStore::Added::kStored : IngestStore::Added::kDuplicate);
  }
  for (Group& group : groups_) {
    if (!group.stored.empty()) rollup.Add(group.number, group.stored, group.passages);
  }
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

absl::StatusOr<bool> BatchWriter::WriteReport(const ReportRecord& report, Group& group,
                                              PatternWriter& patterns) {
  if (report.id <= last_tombstone_) {
    TREEFALL_ASSIGN(const std::optional<int64_t> was_stored,
                    connection_->Integer("SELECT 1 FROM tombstones WHERE project = ? AND id = ?",
                                         {project_, report.id}));
    if (was_stored) return false;
  }
  if (group.number == 0) {
    TREEFALL_ASSIGN(const std::optional<int64_t> known,
                    connection_->Integer("SELECT number FROM patterns WHERE project = ? AND id = ?",
                                         {project_, Signed(group.pattern->id)}));
    group.number = known.value_or(0);
  }
  if (group.number == 0) {
    TREEFALL_ASSIGN(const std::optional<int64_t> duplicate,
                    connection_->Integer("SELECT 1 FROM reports WHERE project = ? AND id = ?",
                                         {project_, report.id}));
    if (duplicate) return false;
    TREEFALL_ASSIGN(group.number, patterns.Create(*group.pattern));
  }
  TREEFALL_TRY(connection_->Run(
      "INSERT OR IGNORE INTO reports"
      " (project, id, time, received, pattern, origin, type, message, body)"
      " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
      {project_, report.id, report.time_unix_nanos, report.received_unix_nanos, group.number,
       Signed(report.origin->id), report.type, report.message, report.body}));
  if (!connection_->Changed()) return false;

  group.stored.push_back({&report, connection_->LastRow()});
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
