#include "storage/sqlite/write/writer.h"

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall::sqlite {
namespace {

constexpr std::chrono::milliseconds kCheckpointRetryDelay(500);
// How long CheckWritable fails after a commit found no room, even if a smaller one would fit.
constexpr std::chrono::seconds kOutOfSpaceTime(10);
// An idle store keeps a log file of up to this size.
constexpr uint64_t kMaxIdleLogBytes = 4 << 20;

}  // namespace

Writer::Writer(std::unique_ptr<Connection> connection, std::unique_ptr<Reserve> reserve)
    : reserve_(std::move(reserve)),
      connection_(std::move(connection)),
      file_(connection_->file()),
      page_bytes_(connection_->IntegerOrZero("PRAGMA page_size").value_or(4096)) {
  connection_->TrackLog(log_pages_);
  // A daemon that was killed has left a log of unknown length.
  if (Measure().log > 0) Checkpoint(Measure(), /*truncates_log=*/true).IgnoreError();
  RefillReserve();
}

absl::Status Writer::CheckRoom() {
  const std::lock_guard lock(mutex_);
  return CheckRoomLocked();
}

absl::Status Writer::CheckRoomLocked() {
  DiskSpace space = Measure();
  if (space.is_read_only) return absl::UnavailableError("the store's volume is read-only");
  if (space.free < space.MinFree() || is_log_long()) {
    CheckpointIfDue(space, /*needs_space=*/true);
    space = Measure();
  }
  if (reserve_) reserve_->Refill(space);
  TREEFALL_TRY(CheckLog());
  if (space.free >= space.MinFree()) return absl::OkStatus();
  return absl::UnavailableError(
      "the store's volume is full; make room on it, lower max-disk-bytes, or delete a project");
}

absl::Status Writer::CheckLog() const {
  if (log_state_ != LogState::kAtLimit) return absl::OkStatus();
  return absl::UnavailableError(
      "the write-ahead log is at its limit, because a reader keeps an old snapshot of the "
      "database; end that reader, such as a sqlite3 shell, or wait for the backup to finish");
}

absl::Status Writer::Commit(absl::FunctionRef<absl::Status(Connection&)> work) {
  const std::lock_guard lock(mutex_);
  const DiskSpace space = Measure();
  const bool is_borrowing = reserve_ && reserve_->ReleaseIfNeeded(space);
  absl::Status status = connection_->Transact("BEGIN IMMEDIATE", [&] {
    TREEFALL_TRY(work(*connection_));
    return AllocatePages(is_borrowing);
  });
  has_failed_ = !status.ok();
  is_idle_ = false;
  // The commit stands even if its checkpoint fails.
  if (is_borrowing || IsOutOfSpace(status)) {
    Checkpoint(space, /*truncates_log=*/true).IgnoreError();
    RefillReserve();
  } else {
    CheckpointIfDue(space, /*needs_space=*/false);
  }
  out_of_space_ = IsOutOfSpace(status) ? OutOfSpace{Clock::now() + kOutOfSpaceTime, Measure().free}
                                       : OutOfSpace();
  return status;
}

// New pages get their place in the file before they are committed. Otherwise a volume that filled
// up could have no room for the checkpoint, and then the log could never be emptied.
absl::Status Writer::AllocatePages(bool is_borrowing) {
  TREEFALL_ASSIGN(const int64_t pages, connection_->IntegerOrZero("PRAGMA page_count"));
  const uint64_t bytes = pages * page_bytes_;
  if (is_borrowing) {
    const DiskSpace space = Measure();
    if (bytes > space.database &&
        bytes + space.WantedReserve() / 2 > space.database + space.log + space.free) {
      return OutOfSpaceError(file_.string() + " cannot grow");
    }
  }
  return connection_->AllocateFile(Signed(bytes));
}

absl::Status Writer::Checkpoint(const DiskSpace& space, bool truncates_log) {
  // Commits wait for a checkpoint. A longer wait slows them down before the log reaches its limit.
  const int timeout_millis = log_state_ == LogState::kLong ? 1000 : 100;
  absl::Status status = connection_->Checkpoint(truncates_log, timeout_millis);
  if (status.ok()) log_pages_ = 0;
  next_checkpoint_ = status.ok() ? Clock::time_point() : Clock::now() + kCheckpointRetryDelay;
  RecordLogState(space);
  return status;
}

void Writer::CheckpointIfDue(const DiskSpace& space, bool needs_space) {
  // Commits are faster in a file that need not grow, so a log of the usual size is kept.
  const bool truncates_log = space.log > (needs_space ? 0 : 2 * space.CheckpointBytes());
  const bool is_due = truncates_log || LogBytes() >= space.CheckpointBytes();
  if (is_due && Clock::now() >= next_checkpoint_) Checkpoint(space, truncates_log).IgnoreError();
  RecordLogState(space);
}

void Writer::RecordLogState(const DiskSpace& space) {
  log_state_ = LogBytes() >= space.MaxLogBytes()       ? LogState::kAtLimit
               : LogBytes() >= space.MaxLogBytes() / 2 ? LogState::kLong
                                                       : LogState::kShort;
}

void Writer::RefillReserve() const {
  if (reserve_) reserve_->Refill(Measure());
}

void Writer::TruncateLog() {
  const std::lock_guard lock(mutex_);
  Checkpoint(Measure(), /*truncates_log=*/true).IgnoreError();
}

absl::Status Writer::CheckWritable() {
  {
    const std::lock_guard lock(mutex_);
    const DiskSpace space = Measure();
    CheckpointIfDue(space, std::exchange(is_idle_, true) && space.log > kMaxIdleLogBytes);
    TREEFALL_TRY(CheckRoomLocked());
    if (!has_failed_) return absl::OkStatus();
    if (Clock::now() < out_of_space_.until && space.free <= out_of_space_.free) {
      return absl::UnavailableError(
          "the last commit failed, as the store's volume is full or cannot be written");
    }
  }
  // Only a write can show that an I/O error, a quota or another process's lock has ended.
  return Commit([&](Connection& connection) -> absl::Status {
    constexpr int64_t kTrialPages = 32;
    TREEFALL_ASSIGN(const int64_t pages, connection.IntegerOrZero("PRAGMA page_count"));
    TREEFALL_TRY(connection.AllocateFile((pages + kTrialPages) * page_bytes_));
    TREEFALL_ASSIGN(const int64_t version, connection.IntegerOrZero("PRAGMA user_version"));
    return connection.RunScript(absl::StrCat("PRAGMA user_version = ", version));
  });
}

}  // namespace treefall::sqlite
