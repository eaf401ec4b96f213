#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <optional>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/clickhouse/write/report_rows.h"
#include "storage/ingest_store.h"
#include "storage/model/overviews.h"

namespace treefall::clickhouse {

// IngestStore::Add. ClickHouse wants few large inserts, so the batches that arrive during one share
// the next. It has no thread: the first caller in the queue writes for the rest.
class Committer {
 public:
  // The arguments must outlive it.
  Committer(Cluster& cluster, Ledger& ledger, Blobs& blobs)
      : cluster_(cluster), ledger_(ledger), blobs_(blobs) {}

  // What `is_history` makes no news and no regression.
  absl::StatusOr<std::vector<IngestStore::Added>> Add(const WriteBatch& batch, bool is_history);

  // Without the size on disk.
  StoreLoad Load();

 private:
  struct Waiter {
    const WriteBatch& batch;
    const bool is_history;
    std::vector<std::string> rows;
    size_t bytes = 0;
    std::vector<IngestStore::Added> added;
    std::optional<absl::Status> result;
  };
  class Commit;

  Cluster& cluster_;
  Ledger& ledger_;
  Blobs& blobs_;
  RowMaker rows_;

  std::mutex mutex_;
  std::condition_variable turn_;
  std::deque<Waiter*> queue_;
  bool is_writing_ = false;
};

// Hides the rows with these values of kCopyMark.
void HideCopies(Draft& draft, std::vector<uint64_t> marks);

}  // namespace treefall::clickhouse
