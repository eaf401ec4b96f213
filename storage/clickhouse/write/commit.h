// Stores reports: encodes them as rows of the table `reports`, and commits them in groups.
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
#include "storage/clickhouse/db/view.h"
#include "storage/ingest_store.h"
#include "storage/model/records.h"
#include "storage/model/summaries.h"

namespace treefall::clickhouse {

// Encodes reports before they are queued for a commit. Thread-safe.
class RowEncoder {
 public:
  // Returns, for each report, the encoded columns between the head and the body.
  absl::StatusOr<std::vector<std::string>> Prepare(const WriteBatch& batch);

 private:
  // Whether the shape is among the first few that this daemon has seen for its leaf.
  bool KeepsShape(uint64_t pattern, const ShapeRecord& shape);

  std::mutex mutex_;
  absl::flat_hash_set<uint64_t> shapes_;
  absl::flat_hash_map<uint64_t, int64_t> shapes_of_leaf_;
};

// The columns that both rows of a report have.
struct RowHead {
  uint64_t project;
  uint64_t pattern;
  std::string_view id;
  int64_t time;
  int64_t received;
  uint64_t arrival;
  int64_t repeats = 0;
};

inline constexpr char kReportColumnNames[] =
    " (project, hour, pattern, id, owner, time, received, arrival, is_gone, deployment, size, host,"
    " origin, type, shape_leaves, shapes, messages, are_first, text, tag_names, tag_values, codes,"
    " body)";

// Appends only the id row, for a report that has been removed.
void AppendTombstone(const RowHead& head, std::string& rows);

// Appends both rows of a report's copy in another pattern. `prepared` is from RowEncoder, and
// `move` is the rows' kMoveOfRow. Each row ends with the column `stored`.
void AppendMovedReport(const RowHead& head, std::string_view prepared, std::string_view body,
                       uint32_t move, uint32_t stored, std::string& rows);

// Implements IngestStore::Add. ClickHouse prefers few large inserts, so the batches that arrive
// during one commit share the next. The first caller in the queue writes for the others.
class Committer {
 public:
  explicit Committer(Database& db) : db_(db) {}

  // With `is_import`, the reports cause no issue events and no regressions.
  absl::StatusOr<std::vector<IngestStore::Added>> Add(const WriteBatch& batch, bool is_import);

  // Leaves out the size on disk.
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

// Hides the rows with these values of kCopyHash.
void HideDuplicates(Draft& draft, std::vector<uint64_t> hashes);

}  // namespace treefall::clickhouse
