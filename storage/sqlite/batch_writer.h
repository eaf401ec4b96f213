#pragma once

#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "storage/sqlite/connection.h"
#include "storage/store.h"

namespace treefall::sqlite {

// Turns one batch into rows. What it learns of the database dies with it, so a rollback can leave
// no cache that says otherwise.
class BatchWriter {
 public:
  // Does the work that needs no database, such as compression. `batch` must outlive this.
  explicit BatchWriter(const WriteBatch& batch);

  // About how much it will write.
  size_t bytes() const { return bytes_; }

  // Call it once, inside a transaction.
  absl::Status Write(Connection& connection);

  // After Write, one for each report.
  const std::vector<Store::Added>& added() const { return added_; }

 private:
  struct IdLists {
    std::string issues;
    std::string stacks;
  };
  struct Member {
    int64_t time;
    int64_t arrival;
  };
  // The new reports of one issue.
  struct Tally {
    const Occurrence* newest;
    int64_t first_seen;
    int64_t last_seen;
    std::vector<Member> members;
  };

  absl::Status WriteProject();
  absl::Status WriteSourcesAndLosses();
  absl::Status WriteReport(const ReportRecord& report, const IdLists& lists);
  absl::Status WriteStack(const StackRecord& stack);
  absl::Status WriteFrame(const FrameRecord& frame);
  void Count(const Occurrence& occurrence, Member member);
  absl::Status WriteIssue(const Tally& tally);

  const WriteBatch& batch_;
  std::vector<std::string> packed_sources_;
  std::vector<IdLists> lists_;
  size_t bytes_ = 0;

  Connection* connection_ = nullptr;
  int64_t project_ = 0;
  absl::flat_hash_set<ContentId> origins_, stacks_, frames_, codes_;
  absl::flat_hash_map<uint64_t, size_t> tally_of_issue_;
  std::vector<Tally> tallies_;
  std::vector<Store::Added> added_;
};

}  // namespace treefall::sqlite
