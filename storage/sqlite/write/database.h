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
#include <type_traits>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "common/status_macros.h"
#include "storage/model/overviews.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/options.h"
#include "storage/sqlite/write/aggregator.h"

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

// The connections to one file: the writer, and as many readers as are needed. Any thread may call
// any method.
class Database {
 public:
  using Work = absl::FunctionRef<absl::Status(Connection&)>;

  Database(std::filesystem::path file, std::unique_ptr<Connection> writer,
           const SqliteOptions& options)
      : file_(std::move(file)), writer_(std::move(writer), options) {}

  const std::filesystem::path& file() const { return file_; }

  GroupCommit& writer() { return writer_; }
  // As GroupCommit::Write.
  absl::Status Write(size_t bytes, Work change) { return writer_.Write(bytes, change); }

  // Calls `read` with a connection of its own, which sees one snapshot throughout.
  absl::Status WithReader(Work read);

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

  // Write, for a change that returns a value.
  template <typename Function>
  std::invoke_result_t<Function, Connection&> WriteAndReturn(Function change) {
    std::invoke_result_t<Function, Connection&> result;
    TREEFALL_TRY(Write(0, [&](Connection& writer) {
      result = change(writer);
      return result.status();
    }));
    return result;
  }

  // One short change of a long job of removing, which an AbandonmentScope can end. It gives some
  // free pages back.
  absl::Status Step(Work change);
  // Repeats `change` as a Step until it returns false, which means that nothing is left to do.
  absl::Status StepWhile(absl::FunctionRef<absl::StatusOr<bool>(Connection&)> change);
  // Steps until `sql` changes no row.
  absl::Status Repeat(Sql sql, Values values);

  // Gives free pages back, and empties the log unless a reader needs it.
  absl::Status Shrink();

  // Of the pages that are not free.
  absl::StatusOr<uint64_t> UsedBytes();
  // With the size of the file and its log.
  StoreLoad Load();

 private:
  absl::StatusOr<std::unique_ptr<Connection>> TakeReader();

  const std::filesystem::path file_;
  // It closes after the readers, as only it can move the log into the file.
  GroupCommit writer_;
  std::mutex readers_mutex_;
  std::vector<std::unique_ptr<Connection>> idle_readers_;
};

}  // namespace treefall::sqlite
