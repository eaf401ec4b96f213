// The connections to one database file: a single writer that groups commits, and a pool of readers.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstddef>
#include <filesystem>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <type_traits>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "common/status_macros.h"
#include "storage/model/summaries.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/options.h"
#include "storage/sqlite/write/aggregator.h"

namespace treefall::sqlite {

// The only writer. Changes that queue up during a commit all go into the next commit, and share its
// fsync. There is no writer thread: the first caller in the queue writes for the others.
class GroupCommit {
 public:
  using Change = absl::FunctionRef<absl::Status(Connection&)>;
  using Addition = absl::FunctionRef<absl::Status(Connection&, CommitAggregator&)>;

  GroupCommit(std::unique_ptr<Connection> connection, SqliteOptions options)
      : connection_(std::move(connection)), options_(std::move(options)) {}

  // Blocks until `change`, which writes about `bytes`, is on disk. `change` runs at most once,
  // possibly on another caller's thread. If any change in a commit fails, or the commit itself, all
  // its changes are rolled back and get the error.
  //
  // While the queue is full, callers wait in order. An empty queue accepts a change of any size.
  absl::Status Write(size_t bytes, Change change);
  // Like Write, for reports. A commit stores and counts its reports before any other change.
  absl::Status Add(size_t bytes, Addition addition);

  // Counts the commits that had more than reports. It increases before their callers return.
  uint64_t changes() const { return changes_; }

  // Implements QueryStore::AwaitChange.
  uint64_t AwaitCommit(uint64_t seen, std::chrono::milliseconds timeout);

  // Returns the queue's load. The size on disk is left at 0.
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
  std::condition_variable queue_has_space_;
  uint64_t next_ticket_ = 0;
  uint64_t admitted_ = 0;
  std::vector<Waiter*> queue_;
  size_t queued_bytes_ = 0;
  bool writing_ = false;
  uint64_t commits_ = 0;
  std::atomic<uint64_t> changes_ = 0;
  std::condition_variable committed_;
};

// Owns the writer, and opens as many readers as are needed. Thread-safe.
class Database {
 public:
  using Work = GroupCommit::Change;

  Database(std::filesystem::path file, std::unique_ptr<Connection> writer,
           const SqliteOptions& options)
      : file_(std::move(file)), writer_(std::move(writer), options) {}

  const std::filesystem::path& file() const { return file_; }

  GroupCommit& writer() { return writer_; }
  absl::Status Write(size_t bytes, Work change) { return writer_.Write(bytes, change); }

  // Calls `read` with a connection that no other thread uses, and that sees one snapshot.
  absl::Status WithReader(Work read);

  // Like WithReader, for a function that returns a StatusOr.
  template <typename Function, typename... Arguments>
  std::invoke_result_t<Function, Connection&, Arguments...> Read(Function read,
                                                                 const Arguments&... arguments) {
    std::invoke_result_t<Function, Connection&, Arguments...> result;
    TREEFALL_TRY(WithReader([&](Connection& reader) {
      result = read(reader, arguments...);
      return result.status();
    }));
    return result;
  }

  // Like Write, for a change that returns a StatusOr.
  template <typename Function>
  std::invoke_result_t<Function, Connection&> WriteAndReturn(Function change) {
    std::invoke_result_t<Function, Connection&> result;
    TREEFALL_TRY(Write(0, [&](Connection& writer) {
      result = change(writer);
      return result.status();
    }));
    return result;
  }

  // Runs one short transaction of a long removal job, and releases some free pages. Fails if the
  // thread's CancellationScope is cancelled.
  absl::Status Step(Work change);
  // Repeats `change` as a Step until it returns false.
  absl::Status StepWhile(absl::FunctionRef<absl::StatusOr<bool>(Connection&)> change);
  // Repeats `sql` as a Step until it changes no row.
  absl::Status Repeat(Sql sql, Values values);
  // Calls `change` for each of `keys`, with at most `per_step` calls in each Step.
  absl::Status StepThrough(std::span<const int64_t> keys, size_t per_step,
                           absl::FunctionRef<absl::Status(Connection&, int64_t)> change);

  // Returns free pages to the file system, and truncates the log unless a reader needs it.
  absl::Status Shrink();

  // Returns the size of the pages in use.
  absl::StatusOr<uint64_t> UsedBytes();
  // Returns the queue's load, and the size of the file and its log.
  StoreLoad Load();

 private:
  absl::StatusOr<std::unique_ptr<Connection>> TakeReader();

  const std::filesystem::path file_;
  // Declared before the readers so that it closes last, because only it can checkpoint the log.
  GroupCommit writer_;
  std::mutex readers_mutex_;
  std::vector<std::unique_ptr<Connection>> idle_readers_;
};

}  // namespace treefall::sqlite
