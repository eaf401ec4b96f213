#include "storage/sqlite/batch_writer.h"

#include <algorithm>

#include "storage/packing.h"
#include "storage/sqlite/id_list.h"
#include "storage/status_macros.h"

namespace treefall::sqlite {
namespace {

constexpr size_t kRowOverheadBytes = 128;

}  // namespace

BatchWriter::BatchWriter(const WriteBatch& batch) : batch_(batch), lists_(batch.reports.size()) {
  for (const v1::Source* source : batch.sources) {
    bytes_ += packed_sources_.emplace_back(Pack(source->SerializeAsString())).size();
  }
  auto lists = lists_.begin();
  for (const ReportRecord& report : batch.reports) {
    for (const Occurrence& occurrence : report.issues) AppendId(occurrence.issue, lists->issues);
    for (const auto& stack : report.stacks) AppendId(stack->id(), lists->stacks);
    bytes_ += kRowOverheadBytes + report.message.size() + report.body.size() +
              lists->issues.size() + lists->stacks.size();
    ++lists;
  }
  added_.reserve(batch.reports.size());
}

absl::Status BatchWriter::Write(Connection& connection) {
  connection_ = &connection;
  TREEFALL_TRY(WriteProject());
  TREEFALL_TRY(WriteSourcesAndLosses());
  for (size_t i = 0; i < lists_.size(); ++i)
    TREEFALL_TRY(WriteReport(batch_.reports[i], lists_[i]));
  for (const Tally& tally : tallies_) TREEFALL_TRY(WriteIssue(tally));
  return absl::OkStatus();
}

absl::Status BatchWriter::WriteProject() {
  const Text name{batch_.project};
  TREEFALL_ASSIGN(const std::optional<int64_t> known,
                  connection_->Integer("SELECT number FROM projects WHERE name = ?", {name}));
  if (!known) TREEFALL_TRY(connection_->Run("INSERT INTO projects (name) VALUES (?)", {name}));
  project_ = known.value_or(connection_->LastRow());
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

absl::Status BatchWriter::WriteReport(const ReportRecord& report, const IdLists& lists) {
  TREEFALL_TRY(
      connection_->Run("INSERT OR IGNORE INTO reports"
                       " (project, id, time, received, origin, type, message, issues, stacks, body)"
                       " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                       {project_, report.id, report.time_unix_nanos, report.received_unix_nanos,
                        Signed(report.origin->id), report.type, report.message, lists.issues,
                        lists.stacks, report.body}));
  const bool is_new = connection_->Changed();
  added_.push_back(is_new ? Store::Added::kStored : Store::Added::kDuplicate);
  if (!is_new) return absl::OkStatus();

  const Member member{report.time_unix_nanos, connection_->LastRow()};
  for (const Occurrence& occurrence : report.issues) Count(occurrence, member);
  for (const auto& stack : report.stacks) TREEFALL_TRY(WriteStack(*stack));
  if (!origins_.insert(report.origin->id).second) return absl::OkStatus();
  return connection_->Run("INSERT OR IGNORE INTO origins (project, id, message) VALUES (?, ?, ?)",
                          {project_, Signed(report.origin->id), report.origin->encoded});
}

absl::Status BatchWriter::WriteStack(const StackRecord& stack) {
  if (!stacks_.insert(stack.id()).second) return absl::OkStatus();
  for (auto node = stack.nodes().rbegin(); node != stack.nodes().rend(); ++node) {
    TREEFALL_TRY(connection_->Run(
        "INSERT OR IGNORE INTO nodes (project, id, outer_node, frame) VALUES (?, ?, ?, ?)",
        {project_, Signed(node->id), Signed(node->outer), Signed(node->frame->id)}));
    if (!connection_->Changed()) break;  // A known node has all those outside it.
    TREEFALL_TRY(WriteFrame(*node->frame));
  }
  return absl::OkStatus();
}

absl::Status BatchWriter::WriteFrame(const FrameRecord& frame) {
  if (!frames_.insert(frame.id).second) return absl::OkStatus();
  const Value code = frame.code ? Value(Signed(frame.code->id)) : Value();
  TREEFALL_TRY(connection_->Run(
      "INSERT OR IGNORE INTO frames (project, id, code, message) VALUES (?, ?, ?, ?)",
      {project_, Signed(frame.id), code, frame.encoded}));
  if (!connection_->Changed() || !frame.code || !codes_.insert(frame.code->id).second) {
    return absl::OkStatus();
  }
  return connection_->Run("INSERT OR IGNORE INTO codes (project, id, message) VALUES (?, ?, ?)",
                          {project_, code, frame.code->encoded});
}

void BatchWriter::Count(const Occurrence& occurrence, Member member) {
  const auto [found, is_new] = tally_of_issue_.try_emplace(occurrence.issue, tallies_.size());
  if (is_new) tallies_.push_back({&occurrence, member.time, member.time});
  Tally& tally = tallies_[found->second];
  tally.members.push_back(member);
  tally.first_seen = std::min(tally.first_seen, member.time);
  if (member.time >= tally.last_seen) {
    tally.last_seen = member.time;
    tally.newest = &occurrence;
  }
}

absl::Status BatchWriter::WriteIssue(const Tally& tally) {
  static const Site nowhere;
  const Occurrence& leaf = *tally.newest;
  const Site& site = leaf.site ? *leaf.site : nowhere;
  std::string id;
  AppendId(leaf.issue, id);
  TREEFALL_TRY(connection_->Run(
      "INSERT INTO issues (project, id, key_version, reports, first_seen, last_seen,"
      "                    type, message, file, function, line)"
      " VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)"
      " ON CONFLICT DO UPDATE SET reports = reports + ?4,"
      "  first_seen = min(first_seen, ?5), last_seen = max(last_seen, ?6),"
      "  type = iif(?6 < last_seen, type, ?7), message = iif(?6 < last_seen, message, ?8),"
      "  file = iif(?6 < last_seen, file, ?9), function = iif(?6 < last_seen, function, ?10),"
      "  line = iif(?6 < last_seen, line, ?11)",
      {project_, id, leaf.key_version, std::ssize(tally.members), tally.first_seen, tally.last_seen,
       leaf.type, leaf.message, site.file, site.function,
       site.line ? Value(*site.line) : Value()}));
  TREEFALL_ASSIGN(const std::optional<int64_t> number,
                  connection_->Integer("SELECT number FROM issues WHERE project = ? AND id = ?",
                                       {project_, id}));
  for (const auto& [time, arrival] : tally.members) {
    TREEFALL_TRY(connection_->Run("INSERT INTO occurrences (issue, time, report) VALUES (?, ?, ?)",
                                  {*number, time, arrival}));
  }
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
