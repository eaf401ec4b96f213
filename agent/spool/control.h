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

  // Wakes the courier, even if it is backing off between retries.
  void WakeCourier() const;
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

// How long a process waits at exit for its reports to be delivered. It has to wait because the
// courier is killed too when a container stops.
inline constexpr int64_t kExitWaitMillis = 2000;

// Waits up to kExitWaitMillis, until every spool in SpoolPaths(chosen, destination) is delivered or
// its daemon is known to be down.
void AwaitDelivery(const std::string& chosen, const Destination& destination);

}  // namespace treefall::spool
