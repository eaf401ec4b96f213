#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include <chrono>
#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "storage/model/overviews.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/options.h"
#include "storage/sqlite/write/rollup.h"

namespace treefall::sqlite {

// The one writer. Changes that queue up during a commit all go into the next, and so share its
// fsync. It has no thread: the first caller in the queue writes for the rest.
class GroupCommit {
 public:
  using Change = absl::FunctionRef<absl::Status(Connection&)>;
  using Addition = absl::FunctionRef<absl::Status(Connection&, Rollup&)>;

  GroupCommit(std::unique_ptr<Connection> connection, SqliteOptions options)
      : connection_(std::move(connection)), options_(std::move(options)) {}

  // Blocks until `change`, which writes about `bytes`, is on disk. It runs once at most, perhaps on
  // another caller's thread. If it fails, or its commit or another change in that, all of them are
  // rolled back and get the error.
  //
  // While the queue is full, callers wait their turn to enter it. An empty one takes any size.
  absl::Status Write(size_t bytes, Change change);
  // The same for reports. Those of a commit go first, and are counted before any other change.
  absl::Status Add(size_t bytes, Addition addition);

  // It rises with each commit that has more than reports, before its callers return.
  uint64_t changes() const { return changes_; }

  // As QueryStore::AwaitChange.
  uint64_t AwaitCommit(uint64_t seen, std::chrono::milliseconds patience);

  // Without the size on disk.
  StoreLoad Load();

 private:
  struct Waiter {
    Addition change;
    bool has_reports;
    std::condition_variable wake;
    std::optional<absl::Status> result;
  };

  absl::Status Enqueue(size_t bytes, Waiter waiter);
  void CommitQueue(std::unique_lock<std::mutex>& lock);

  const std::unique_ptr<Connection> connection_;
  const SqliteOptions options_;

  std::mutex mutex_;
  std::condition_variable room_;
  uint64_t next_ticket_ = 0;
  uint64_t admitted_ = 0;
  std::vector<Waiter*> queue_;
  size_t queued_bytes_ = 0;
  bool writing_ = false;
  uint64_t commits_ = 0;
  std::atomic<uint64_t> changes_ = 0;
  std::condition_variable committed_;
};

}  // namespace treefall::sqlite
