#pragma once

#include <cstdint>
#include <string>

#include "absl/container/flat_hash_set.h"
#include "storage/model/records.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/write/gc_guards.h"

namespace treefall::sqlite {

// Writes one project's new patterns, with their stacks and issues. It lives within one transaction,
// so a rollback can leave no cache that says otherwise.
class PatternWriter {
 public:
  PatternWriter(Connection& connection, int64_t project, Pins& pins)
      : connection_(connection), project_(project), pins_(pins) {}

  // Returns its number. It has no reports yet.
  absl::StatusOr<int64_t> Create(const PatternRecord& pattern);

  // Writes all but its row and its counts, for a pattern that has no outline and no memberships.
  absl::Status Fill(int64_t number, const PatternRecord& pattern);

  absl::Status WriteCode(const SharedRecord& code);

 private:
  absl::StatusOr<bool> HasTwin(const PatternRecord& pattern, const std::string& stacks);
  absl::Status WriteStack(const StackRecord& stack);
  absl::Status WriteFrame(const FrameRecord& frame);
  absl::StatusOr<int64_t> IssueNumber(const IssueRecord& issue);

  Connection& connection_;
  const int64_t project_;
  Pins& pins_;
  absl::flat_hash_set<ContentId> nodes_, frames_, codes_;
};

}  // namespace treefall::sqlite
