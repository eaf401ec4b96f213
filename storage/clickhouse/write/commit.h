// Turns reports into rows of the table `reports`.
#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/status/statusor.h"
#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/ingest_store.h"
#include "storage/model/overviews.h"
#include "storage/model/records.h"

namespace treefall::clickhouse {

// Any thread may use it.
class RowEncoder {
 public:
  // For each report, the columns that need nothing of the store.
  absl::StatusOr<std::vector<std::string>> Prepare(const WriteBatch& batch);

 private:
  // Whether a shape is among the first few that the daemon has seen of its leaf.
  bool KeepsShape(uint64_t pattern, const ShapeRecord& shape);

  std::mutex mutex_;
  absl::flat_hash_set<uint64_t> shapes_;
  absl::flat_hash_map<uint64_t, int64_t> shapes_of_leaf_;
};

// What both rows of a report have.
struct RowHead {
  uint64_t project;
  uint64_t pattern;
  std::string_view id;
  int64_t time;
  int64_t received;
  uint64_t arrival;
};

inline constexpr char kReportColumnNames[] =
    " (project, hour, pattern, id, owner, time, received, arrival, is_gone, deployment, size, host,"
    " origin, type, shape_leaves, shapes, messages, are_first, text, tag_names, tag_values, codes,"
    " body)";

// The id alone, of a report that has been removed.
void AppendTombstone(const RowHead& head, std::string& rows);

// IngestStore::Add. ClickHouse wants few large inserts, so the batches that arrive during one share
// the next. It has no thread: the first caller in the queue writes for the rest.
class Committer {
 public:
  explicit Committer(Database& db) : db_(db) {}

  // What `is_history` makes no news and no regression.
  absl::StatusOr<std::vector<IngestStore::Added>> Add(const WriteBatch& batch, bool is_import);

  // Without the size on disk.
  StoreLoad Load();

 private:
  struct Waiter {
    const WriteBatch& batch;
    const bool is_import;
    std::vector<std::string> rows;
    size_t bytes = 0;
    std::vector<IngestStore::Added> added;
    std::optional<absl::Status> result;
  };
  class Commit;

  Database& db_;
  RowEncoder rows_;

  std::mutex mutex_;
  std::condition_variable queue_changed_;
  std::deque<Waiter*> queue_;
  bool is_writing_ = false;
};

// Hides the rows with these values of kCopyMark.
void HideDuplicates(Draft& draft, std::vector<uint64_t> hashes);

}  // namespace treefall::clickhouse
