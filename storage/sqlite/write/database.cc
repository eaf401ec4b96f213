#include "storage/sqlite/write/database.h"

#include <algorithm>
#include <chrono>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/cancellation.h"
#include "storage/model/responses.h"

namespace treefall::sqlite {
namespace {

constexpr size_t kMaxIdleReaders = 8;
constexpr std::chrono::seconds kSlowReadTime(3);
// A step of the usual size seldom writes more than this to the log.
constexpr uint64_t kUsualStepBytes = 32 << 20;
constexpr int64_t kMaxStepDivisor = 1 << 16;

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
  const absl::Status room =
      std::ranges::any_of(group, &Waiter::has_reports) ? writer_.CheckRoom() : absl::OkStatus();
  const bool has_changes = !std::ranges::all_of(group, &Waiter::has_reports);
  const auto write = [&](Connection& connection) {
    CommitAggregator aggregator;
    for (const Waiter* member : group) {
      if (member->has_reports && room.ok()) TREEFALL_TRY(member->change(connection, aggregator));
    }
    TREEFALL_TRY(aggregator.Write(connection));
    for (const Waiter* member : group) {
      if (!member->has_reports) TREEFALL_TRY(member->change(connection, aggregator));
    }
    return absl::OkStatus();
  };
  const absl::Status status = room.ok() || has_changes ? writer_.Commit(write) : room;
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  if (options_.on_commit) options_.on_commit(elapsed.count());
  lock.lock();

  writing_ = false;
  ++commits_;
  if (has_changes) ++changes_;
  committed_.notify_all();
  for (Waiter* member : group) {
    member->result = member->has_reports && !room.ok() ? room : status;
    member->wake.notify_one();
  }
  if (!queue_.empty()) queue_.front()->wake.notify_one();
}

absl::Status Database::WithReader(Work read) {
  TREEFALL_ASSIGN(std::unique_ptr<Connection> reader, TakeReader());
  const auto slow_from = std::chrono::steady_clock::now() + kSlowReadTime;
  bool is_stopped = false;
  const CancellationScope scope([&] {
    is_stopped = is_stopped || (writer_.is_log_long() && remover_ != std::this_thread::get_id() &&
                                std::chrono::steady_clock::now() > slow_from);
    return is_stopped;
  });
  const absl::Status status = reader->Transact("BEGIN", [&] { return read(*reader); });
  if (is_stopped && absl::IsCancelled(status)) {
    return absl::UnavailableError(
        "the query was stopped, because the write-ahead log grew too long while it ran; narrow it, "
        "or try again when fewer reports arrive");
  }
  TREEFALL_TRY(status);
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

absl::Status Database::RunRemoval(absl::FunctionRef<absl::Status()> job) {
  remover_ = std::this_thread::get_id();
  const absl::Cleanup end = [&] { remover_ = std::thread::id(); };
  const DiskSpace space = MeasureDisk(file_);
  step_divisor_ = Signed(1 + kUsualStepBytes / (1 + space.free + space.reserve));
  for (is_short_of_space_ = false;; is_short_of_space_ = true) {
    absl::Status status = job();
    if (!IsOutOfSpace(status) || step_divisor_ >= kMaxStepDivisor) return status;
    step_divisor_ *= 8;
  }
}

// Returns whether it released any pages. It leaves a few free for new reports, which saves moving
// pages only to grow the file again.
absl::StatusOr<bool> Database::ReleaseFreePages(Connection& connection) const {
  constexpr int64_t kPagesPerFreePage = 100, kPagesPerStep = 1024;
  TREEFALL_ASSIGN(const auto free, connection.Integer("PRAGMA freelist_count"));
  TREEFALL_ASSIGN(const int64_t all, connection.IntegerOrZero("PRAGMA page_count"));
  if (free <= all / kPagesPerFreePage) return false;
  TREEFALL_TRY(connection.RunScript(
      absl::StrCat("PRAGMA incremental_vacuum(", StepSize(kPagesPerStep), ")")));
  TREEFALL_ASSIGN(const auto after, connection.Integer("PRAGMA freelist_count"));
  return after < free;
}

absl::Status Database::Step(Work change) {
  if (CancellationScope::IsCancelled()) return Cancelled();
  TREEFALL_TRY(writer_.CheckLog());
  const auto step = [&](Connection& writer) {
    TREEFALL_TRY(change(writer));
    return ReleaseFreePages(writer).status();
  };
  if (!is_short_of_space_) return Write(0, step);
  // Some builds of SQLite overwrite each freed page, so that deleting a large row needs as much
  // log.
  return Write(0, [&](Connection& writer) -> absl::Status {
    TREEFALL_ASSIGN(const int64_t before, writer.IntegerOrZero("PRAGMA secure_delete"));
    TREEFALL_TRY(writer.RunScript("PRAGMA secure_delete = FAST"));
    absl::Status status = step(writer);
    status.Update(writer.RunScript(absl::StrCat("PRAGMA secure_delete = ", before)));
    return status;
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

absl::Status Database::Repeat(Sql sql, int64_t key, int64_t per_step) {
  return StepWhile([&](Connection& writer) -> absl::StatusOr<bool> {
    TREEFALL_TRY(writer.Run(sql, {key, StepSize(per_step)}));
    return writer.Changed();
  });
}

absl::Status Database::StepThrough(std::span<const int64_t> keys, size_t per_step,
                                   absl::FunctionRef<absl::Status(Connection&, int64_t)> change) {
  while (!keys.empty()) {
    const auto batch = keys.first(std::min<size_t>(keys.size(), StepSize(Signed(per_step))));
    keys = keys.subspan(batch.size());
    TREEFALL_TRY(Step([&](Connection& writer) {
      for (const int64_t key : batch) TREEFALL_TRY(change(writer, key));
      return absl::OkStatus();
    }));
  }
  return absl::OkStatus();
}

absl::Status Database::Shrink() {
  TREEFALL_TRY(StepWhile([&](Connection& writer) { return ReleaseFreePages(writer); }));
  // The file shrinks only at a checkpoint.
  writer_.TruncateLog();
  return absl::OkStatus();
}

absl::StatusOr<uint64_t> Database::UsedBytes() {
  return Read([](Connection& reader) {
    return reader.IntegerOrZero(
        "SELECT (page_count - freelist_count) * page_size"
        " FROM pragma_page_count, pragma_freelist_count, pragma_page_size");
  });
}

StoreLoad Database::Load() {
  StoreLoad load = queue_.Load();
  const DiskSpace space = MeasureDisk(file_);
  load.bytes = space.database + space.log;
  return load;
}

}  // namespace treefall::sqlite
