// How the writers of a spool and its courier signal each other.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>

#include "agent/spool/format.h"
#include "agent/spool/paths.h"
#include "agent/spool/system.h"

namespace treefall::spool {

// A spool's mapped ControlBlock. Any thread may call any method.
class Control {
 public:
  // Creates the file if it is missing.
  static std::optional<Control> Open(const std::string& folder);

  ControlBlock* operator->() const { return reinterpret_cast<ControlBlock*>(mapping_.data()); }
  const std::string& folder() const { return folder_; }

  // Whether the spool has been deleted since it was opened.
  bool IsDeleted() const;

  // Whether a courier holds the lock. Unlike ControlBlock::courier, this is correct after SIGKILL.
  bool HasCourier() const;
  // Takes the courier's lock without waiting. The lock is held until the descriptor is closed.
  ScopedFd LockAsCourier() const;

  // Writes and reads ControlBlock::cause.
  void SetCause(std::string_view cause) const;
  std::string Cause() const;
  // Publishes an outage whose cause is that no courier can run.
  void GiveUp(std::string_view cause) const;

  // Returns UsageOf(folder()). For a spool with many files, that is measured only now and then.
  Usage CurrentUsage() const;
  // These two keep CurrentUsage right.
  void NoteNewFile(uint64_t bytes) const;
  void NoteDeletion() const { (*this)->measured_at_ms = 0; }

  // Wakes the courier, even if it is backing off between retries.
  void WakeCourier() const;
  // Has the effect of WakeCourier on a backoff, and makes no system call if there is none.
  void EndBackoff() const;
  // Sleeps while ControlBlock::wakeups equals `seen`, for at most `millis`.
  void AwaitWakeup(uint32_t seen, int64_t millis) const;

  void AnnounceProgress() const;
  // Sleeps while ControlBlock::progress equals `seen`, for at most `millis`.
  void AwaitProgress(uint32_t seen, int64_t millis) const;

 private:
  Control(std::string folder, Mapping mapping, ino_t inode)
      : folder_(std::move(folder)), mapping_(std::move(mapping)), inode_(inode) {}

  std::string folder_;
  Mapping mapping_;
  ino_t inode_;
};

}  // namespace treefall::spool
