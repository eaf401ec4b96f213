#include "storage/sqlite/write/pattern_writer.h"

#include "common/status_macros.h"
#include "storage/model/id_list.h"
#include "storage/model/packing.h"
#include "storage/sqlite/db/word_index.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {

absl::StatusOr<int64_t> PatternWriter::Create(const PatternRecord& pattern) {
  TREEFALL_TRY(connection_.Run(
      "INSERT INTO patterns"
      " (project, id, release, environment, level, reports, first_seen, last_seen, newest,"
      "  uploads) VALUES (?, ?, ?, ?, ?, 0, ?, ?, 0, ?)",
      {project_, Signed(pattern.id), pattern.release, pattern.environment, int64_t{pattern.level},
       INT64_MAX, INT64_MIN, pattern.uploads}));
  const int64_t number = connection_.LastRow();
  for (const std::string& build : pattern.builds) {
    TREEFALL_TRY(connection_.Run("INSERT INTO builds (project, build, pattern) VALUES (?, ?, ?)",
                                 {project_, build, number}));
  }
  TREEFALL_ASSIGN(const auto known, connection_.Integer("SELECT max(number) FROM issues"));
  TREEFALL_TRY(Fill(number, pattern));
  for (const IssueRecord& issue : pattern.issues) {
    TREEFALL_ASSIGN(const int64_t own, IssueNumber(issue));
    if (own > known.value_or(0)) TREEFALL_TRY(AdmitIssue(connection_, project_, own, issue.kin));
  }
  return number;
}

absl::Status PatternWriter::Fill(int64_t number, const PatternRecord& pattern) {
  for (const auto& source : pattern.sources) {
    pins_.Add(IdOfContent(source->hash()));
    TREEFALL_ASSIGN(const std::optional<int64_t> known,
                    connection_.Integer("SELECT 1 FROM sources WHERE project = ? AND hash = ?",
                                        {project_, source->hash()}));
    if (known) continue;
    TREEFALL_TRY(connection_.Run("INSERT INTO sources (project, hash, packed) VALUES (?, ?, ?)",
                                 {project_, source->hash(), Pack(source->SerializeAsString())}));
  }
  constexpr int64_t kStackRowBytes = 40;
  const int64_t rows = connection_.AllChanges();
  const std::string stacks = Pack(StackIds(pattern));
  TREEFALL_ASSIGN(const bool has_twin, HasTwin(pattern, stacks));
  if (!has_twin) {
    for (const StackRecord& stack : pattern.stacks) TREEFALL_TRY(WriteStack(stack));
  }
  TREEFALL_TRY(connection_.Run("UPDATE patterns SET stack_bytes = ? WHERE number = ?",
                               {kStackRowBytes * (connection_.AllChanges() - rows), number}));
  TREEFALL_TRY(connection_.Run("INSERT INTO outlines (pattern, packed, stacks) VALUES (?, ?, ?)",
                               {number, pattern.outline, stacks}));
  int64_t position = 0;
  for (const IssueRecord& issue : pattern.issues) {
    TREEFALL_ASSIGN(const int64_t issue_number, IssueNumber(issue));
    if (const auto& kin = issue.kin; kin.hash != 0) {
      TREEFALL_TRY(connection_.Run(
          "INSERT OR IGNORE INTO kin (project, hash, issue, sight, detail) VALUES (?, ?, ?, ?, ?)",
          {project_, Signed(kin.hash), issue_number, kin.source, Signed(kin.detail)}));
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
  const Passage names = PassageOfNames(pattern.names);
  PassageWriter passages(connection_);
  TREEFALL_TRY(passages.Add(number, names));
  return passages.Finish();
}

// Whether one of the latest patterns of its issue has the same stacks, as in the release before.
// They are then whole, and no collection takes them.
absl::StatusOr<bool> PatternWriter::HasTwin(const PatternRecord& pattern,
                                            const std::string& stacks) {
  if (pattern.issues.empty()) return false;
  std::string issue;
  AppendId(pattern.issues.front().id, issue);
  TREEFALL_ASSIGN(
      const std::optional<int64_t> twin,
      connection_.Integer(
          "SELECT 1 FROM (SELECT pattern FROM memberships"
          " WHERE issue = (SELECT number FROM issues WHERE project = ? AND id = ?)"
          " ORDER BY pattern DESC LIMIT 8) JOIN outlines USING (pattern) WHERE stacks = ?",
          {project_, issue, stacks}));
  return twin.has_value();
}

absl::Status PatternWriter::WriteStack(const StackRecord& stack) {
  // A stored node need not have those outside it: a collection may be halfway through them.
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

absl::StatusOr<int64_t> PatternWriter::IssueNumber(const IssueRecord& issue) {
  std::string id;
  AppendId(issue.id, id);
  TREEFALL_ASSIGN(const std::optional<int64_t> known,
                  connection_.Integer("SELECT number FROM issues WHERE project = ? AND id = ?",
                                      {project_, id}));
  if (known) return *known;
  TREEFALL_ASSIGN(const std::optional<int64_t> highest,
                  connection_.Integer("SELECT max(number) FROM issues"));
  const int64_t number = highest.value_or(0) + 1;
  TREEFALL_TRY(connection_.Run(
      "INSERT INTO issues (number, project, id, head, reports, first_seen, last_seen, key)"
      " VALUES (?1, ?2, ?3, ?1, 0, ?4, ?5, ?6)",
      {number, project_, id, INT64_MAX, INT64_MIN, issue.key}));
  return number;
}

}  // namespace treefall::sqlite
