#include "storage/sqlite/write/database.h"

#include <algorithm>
#include <chrono>
#include <utility>

#include "common/status_macros.h"
#include "storage/model/cancellation.h"
#include "storage/model/responses.h"

namespace treefall::sqlite {
namespace {

constexpr size_t kMaxIdleReaders = 8;

// Returns whether it released any pages. It leaves a few free for new reports, which saves moving
// pages only to grow the file again.
absl::StatusOr<bool> ReleaseFreePages(Connection& connection) {
  constexpr int64_t kPagesPerFreePage = 100;
  TREEFALL_ASSIGN(const auto free, connection.Integer("PRAGMA freelist_count"));
  TREEFALL_ASSIGN(const int64_t all, connection.IntegerOrZero("PRAGMA page_count"));
  if (free <= all / kPagesPerFreePage) return false;
  TREEFALL_TRY(connection.Run("PRAGMA incremental_vacuum(1024)"));
  TREEFALL_ASSIGN(const auto after, connection.Integer("PRAGMA freelist_count"));
  return after < free;
}

}  // namespace

absl::Status GroupCommit::Write(size_t bytes, Change change) {
  const auto run = [&](Connection& connection, CommitAggregator&) { return change(connection); };
  return Enqueue(bytes, {run, false});
}

absl::Status GroupCommit::Add(size_t bytes, Addition addition) {
  return Enqueue(bytes, {addition, true});
}

uint64_t GroupCommit::AwaitCommit(uint64_t seen, std::chrono::milliseconds timeout) {
  std::unique_lock lock(mutex_);
  committed_.wait_for(lock, timeout, [&] { return commits_ != seen; });
  return commits_;
}

absl::Status GroupCommit::Enqueue(size_t bytes, Waiter waiter) {
  std::unique_lock lock(mutex_);
  // Tickets keep a stream of small changes from starving a large one.
  const uint64_t ticket = next_ticket_++;
  queue_has_space_.wait(lock, [&] {
    return ticket == admitted_ && (queue_.empty() || queued_bytes_ + bytes <= options_.queue_bytes);
  });
  if (++admitted_ != next_ticket_) queue_has_space_.notify_all();

  queue_.push_back(&waiter);
  queued_bytes_ += bytes;
  waiter.wake.wait(lock, [&] { return waiter.result || (!writing_ && queue_.front() == &waiter); });
  if (!waiter.result) CommitQueue(lock);
  return *std::move(waiter.result);
}

StoreLoad GroupCommit::Load() {
  const std::lock_guard lock(mutex_);
  return {0, queue_.size() + (next_ticket_ - admitted_), queued_bytes_};
}

void GroupCommit::CommitQueue(std::unique_lock<std::mutex>& lock) {
  const std::vector<Waiter*> group = std::exchange(queue_, {});
  queued_bytes_ = 0;
  writing_ = true;
  queue_has_space_.notify_all();

  lock.unlock();
  const auto start = std::chrono::steady_clock::now();
  const absl::Status status = connection_->Transact("BEGIN IMMEDIATE", [&] {
    CommitAggregator aggregator;
    for (const Waiter* member : group) {
      if (member->has_reports) TREEFALL_TRY(member->change(*connection_, aggregator));
    }
    TREEFALL_TRY(aggregator.Write(*connection_));
    for (const Waiter* member : group) {
      if (!member->has_reports) TREEFALL_TRY(member->change(*connection_, aggregator));
    }
    return absl::OkStatus();
  });
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  if (options_.on_commit) options_.on_commit(elapsed.count());
  lock.lock();

  writing_ = false;
  ++commits_;
  if (!std::ranges::all_of(group, &Waiter::has_reports)) ++changes_;
  committed_.notify_all();
  for (Waiter* member : group) {
    member->result = status;
    member->wake.notify_one();
  }
  if (!queue_.empty()) queue_.front()->wake.notify_one();
}

absl::Status Database::WithReader(Work read) {
  TREEFALL_ASSIGN(std::unique_ptr<Connection> reader, TakeReader());
  TREEFALL_TRY(reader->Transact("BEGIN", [&] { return read(*reader); }));
  const std::lock_guard lock(readers_mutex_);
  if (idle_readers_.size() < kMaxIdleReaders) idle_readers_.push_back(std::move(reader));
  return absl::OkStatus();
}

absl::StatusOr<std::unique_ptr<Connection>> Database::TakeReader() {
  if (const std::lock_guard lock(readers_mutex_); !idle_readers_.empty()) {
    std::unique_ptr<Connection> reader = std::move(idle_readers_.back());
    idle_readers_.pop_back();
    return reader;
  }
  return Connection::Open(file_, Connection::Mode::kRead);
}

absl::Status Database::Step(Work change) {
  if (CancellationScope::IsCancelled()) return Cancelled();
  return Write(0, [&](Connection& writer) {
    TREEFALL_TRY(change(writer));
    return ReleaseFreePages(writer).status();
  });
}

absl::Status Database::StepWhile(absl::FunctionRef<absl::StatusOr<bool>(Connection&)> change) {
  for (bool more = true; more;) {
    TREEFALL_TRY(Step([&](Connection& writer) -> absl::Status {
      TREEFALL_ASSIGN(more, change(writer));
      return absl::OkStatus();
    }));
  }
  return absl::OkStatus();
}

absl::Status Database::Repeat(Sql sql, Values values) {
  return StepWhile([&](Connection& writer) -> absl::StatusOr<bool> {
    TREEFALL_TRY(writer.Run(sql, values));
    return writer.Changed();
  });
}

absl::Status Database::StepThrough(std::span<const int64_t> keys, size_t per_step,
                                   absl::FunctionRef<absl::Status(Connection&, int64_t)> change) {
  while (!keys.empty()) {
    const auto batch = keys.first(std::min(keys.size(), per_step));
    keys = keys.subspan(batch.size());
    TREEFALL_TRY(Step([&](Connection& writer) {
      for (const int64_t key : batch) TREEFALL_TRY(change(writer, key));
      return absl::OkStatus();
    }));
  }
  return absl::OkStatus();
}

absl::Status Database::Shrink() {
  TREEFALL_TRY(StepWhile(ReleaseFreePages));
  // The file shrinks only at a checkpoint. The timeout is short because writers are blocked while
  // the checkpoint waits for a reader.
  TREEFALL_ASSIGN(const auto checkpointer, Connection::Open(file_, Connection::Mode::kWrite));
  return checkpointer->RunScript(
      "PRAGMA synchronous = FULL; PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE)");
}

absl::StatusOr<uint64_t> Database::UsedBytes() {
  return Read([](Connection& reader) {
    return reader.IntegerOrZero(
        "SELECT (page_count - freelist_count) * page_size"
        " FROM pragma_page_count, pragma_freelist_count, pragma_page_size");
  });
}

StoreLoad Database::Load() {
  StoreLoad load = writer_.Load();
  for (const char* suffix : {"", "-wal"}) {
    std::error_code missing;
    const uint64_t bytes = std::filesystem::file_size(file_.string() + suffix, missing);
    if (!missing) load.bytes += bytes;
  }
  return load;
}

}  // namespace treefall::sqlite
