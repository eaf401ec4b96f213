// The connections to one database file: a single writer that groups commits, and a pool of readers.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstddef>
#include <filesystem>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <thread>
#include <type_traits>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "common/status_macros.h"
#include "storage/model/summaries.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/options.h"
#include "storage/sqlite/write/aggregator.h"
#include "storage/sqlite/write/writer.h"

namespace treefall::sqlite {

// Changes that queue up during a commit all go into the next commit, and share its fsync. There is
// no writer thread: the first caller in the queue writes for the others.
class GroupCommit {
 public:
  using Change = absl::FunctionRef<absl::Status(Connection&)>;
  using Addition = absl::FunctionRef<absl::Status(Connection&, CommitAggregator&)>;

  // `writer` must outlive this.
  GroupCommit(Writer& writer, SqliteOptions options)
      : writer_(writer), options_(std::move(options)) {}

  // Blocks until `change`, which writes about `bytes`, is on disk. `change` runs at most once,
  // possibly on another caller's thread. If any change in a commit fails, or the commit itself, all
  // its changes are rolled back and get the error.
  //
  // While the queue is full, callers wait in order. An empty queue accepts a change of any size.
  absl::Status Write(size_t bytes, Change change);
  // Like Write, for reports. A commit stores and counts its reports before any other change. Fails
  // without running `addition` if Writer::CheckRoom does.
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

  Writer& writer_;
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

  Database(std::unique_ptr<Connection> connection, std::unique_ptr<Reserve> reserve,
           const SqliteOptions& options)
      : file_(connection->file()),
        writer_(std::move(connection), std::move(reserve)),
        queue_(writer_, options) {}

  const std::filesystem::path& file() const { return file_; }

  GroupCommit& writer() { return queue_; }
  absl::Status Write(size_t bytes, Work change) { return queue_.Write(bytes, change); }
  absl::Status CheckWritable() { return writer_.CheckWritable(); }

  // Calls `read` with a connection that no other thread uses, and that sees one snapshot. A slow
  // read is stopped if it has made the log long, unless it is part of RunRemoval.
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

  // Runs a job of Steps. If a step finds no room, it runs the job again with a smaller StepSize.
  // Only one removal may run at a time.
  absl::Status RunRemoval(absl::FunctionRef<absl::Status()> job);
  // Scales down the `usual` amount of work in one Step, so that its log fits on the volume.
  int64_t StepSize(int64_t usual) const { return std::max<int64_t>(usual / step_divisor_, 1); }

  // Runs one short transaction of a long removal job, and releases some free pages. Fails if the
  // thread's CancellationScope is cancelled.
  absl::Status Step(Work change);
  // Repeats `change` as a Step until it returns false.
  absl::Status StepWhile(absl::FunctionRef<absl::StatusOr<bool>(Connection&)> change);
  // Repeats `sql` as a Step until it changes no row. Its parameters are `key` and a limit on rows.
  absl::Status Repeat(Sql sql, int64_t key, int64_t per_step);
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
  absl::StatusOr<bool> ReleaseFreePages(Connection& connection) const;

  const std::filesystem::path file_;
  // Declared before the readers so that it closes last, because only it can checkpoint the log.
  Writer writer_;
  GroupCommit queue_;
  std::atomic<std::thread::id> remover_;  // The thread in RunRemoval.
  int64_t step_divisor_ = 1;
  bool is_short_of_space_ = false;  // Whether a step of this removal has found no room.
  std::mutex readers_mutex_;
  std::vector<std::unique_ptr<Connection>> idle_readers_;
};

}  // namespace treefall::sqlite
