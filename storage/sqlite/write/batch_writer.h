#pragma once

#include <string>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "storage/ingest_store.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/write/aggregator.h"
#include "storage/sqlite/write/pattern_writer.h"

namespace treefall::sqlite {

// Turns one batch into rows. What it learns of the database dies with it, so a rollback can leave
// no cache that says otherwise.
class BatchWriter {
 public:
  // Does the work that needs no database, such as compression. `batch` must outlive this.
  BatchWriter(const WriteBatch& batch, PassageMaker& passages);

  // About how much it will write.
  size_t bytes() const { return bytes_; }

  // Call it once, inside a transaction, in which `rollup` is then to be written.
  absl::Status Write(Connection& connection, Pins& pins, Rollup& rollup);

  // After Write, one for each report.
  const std::vector<IngestStore::Added>& added() const { return added_; }

 private:
  // The batch's reports of one pattern.
  struct Group {
    const PatternRecord* pattern;
    std::vector<Passage> passages;
    int64_t number = 0;  // Of the pattern, once it is known.
    std::vector<Arrival> stored;
  };

  absl::Status WriteSourcesAndLosses();
  // Whether it was new.
  absl::StatusOr<bool> WriteReport(const ReportRecord& report, Group& group,
                                   PatternWriter& patterns);

  const WriteBatch& batch_;
  std::vector<std::string> packed_sources_;
  std::vector<Group> groups_;
  std::vector<size_t> group_of_report_;
  size_t bytes_ = 0;

  Connection* connection_ = nullptr;
  Pins* pins_ = nullptr;
  int64_t project_ = 0;
  // The greatest id that was removed. Agents' ids rise, so a new one seldom needs looking up.
  std::string last_tombstone_;
  absl::flat_hash_set<std::pair<int64_t, ContentId>> trails_;
  absl::flat_hash_set<ContentId> origins_;
  std::vector<IngestStore::Added> added_;
};

}  // namespace treefall::sqlite
