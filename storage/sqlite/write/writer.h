// The one connection that commits and checkpoints, and that keeps both within the volume's space.
#pragma once

#include <atomic>
#include <chrono>
#include <memory>
#include <mutex>

#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/reserve.h"

namespace treefall::sqlite {

// SQLite before 3.51.3 can corrupt a database if one connection checkpoints while another commits
// (https://sqlite.org/wal.html#the_wal_reset_bug). So no other connection may do either, and the
// methods here take turns. Thread-safe.
class Writer {
 public:
  // `reserve` may be null.
  Writer(std::unique_ptr<Connection> connection, std::unique_ptr<Reserve> reserve);

  // Returns Unavailable if the store should take no new data, because the volume is full or
  // read-only, or the log is at its limit. The message names no path.
  absl::Status CheckRoom();

  // Runs `work` in a transaction, and then checkpoints if that is due. On a full volume it borrows
  // the reserve, and leaves at least half of it.
  absl::Status Commit(absl::FunctionRef<absl::Status(Connection&)> work);

  // Checkpoints and truncates the log, unless a reader needs it.
  void TruncateLog();

  // Implements AdminStore::CheckWritable.
  absl::Status CheckWritable();

  // Whether readers have held the log until it reached half of its limit.
  bool is_log_long() const { return log_state_ != LogState::kShort; }
  // Returns Unavailable if the log has reached its limit.
  absl::Status CheckLog() const;

 private:
  using Clock = std::chrono::steady_clock;
  enum class LogState { kShort, kLong, kAtLimit };
  // A last commit that found no room, and the free space that was not enough.
  struct OutOfSpace {
    Clock::time_point until;
    uint64_t free = 0;
  };

  // These need `mutex_`.
  DiskSpace Measure() const { return MeasureDisk(file_); }
  uint64_t LogBytes() const { return log_pages_ * page_bytes_; }
  absl::Status CheckRoomLocked();
  absl::Status AllocatePages(bool is_borrowing);
  absl::Status Checkpoint(const DiskSpace& space, bool truncates_log);
  void CheckpointIfDue(const DiskSpace& space, bool needs_space);
  void RecordLogState(const DiskSpace& space);
  void RefillReserve() const;

  // Declared first, so that its lock outlasts the connection.
  const std::unique_ptr<Reserve> reserve_;
  const std::unique_ptr<Connection> connection_;
  const std::filesystem::path file_;
  const int64_t page_bytes_;

  std::mutex mutex_;
  int64_t log_pages_ = 0;
  Clock::time_point next_checkpoint_;  // It is in the future only after a failed checkpoint.
  bool has_failed_ = false;            // Whether the last commit failed.
  bool is_idle_ = false;               // Whether nothing was committed since CheckWritable.
  OutOfSpace out_of_space_;
  std::atomic<LogState> log_state_ = LogState::kShort;
};

}  // namespace treefall::sqlite
