#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>

#include "agent/spool/format.h"
#include "agent/spool/place.h"
#include "agent/spool/system.h"

namespace treefall::spool {

// A spool's control block: how its writers and its courier signal each other. Any thread may call
// any method.
class Control {
 public:
  // Creates the file if it is missing.
  static std::optional<Control> Open(const std::string& folder);

  ControlBlock* operator->() const { return reinterpret_cast<ControlBlock*>(mapping_.data()); }
  const std::string& folder() const { return folder_; }

  // Whether the spool has been deleted since it was opened.
  bool IsGone() const;

  // Whether a courier holds the lock. Unlike ControlBlock::courier, this is right after a SIGKILL.
  bool HasCourier() const;
  // Takes the courier's lock, which lasts as long as the descriptor. Does not wait.
  ScopedFd LockAsCourier() const;

  // ControlBlock::cause.
  void SetCause(std::string_view cause) const;
  std::string Cause() const;

  // Wakes the courier, also from a pause between retries.
  void Ring() const;
  // Sleeps while ControlBlock::bell is `heard`, for at most `millis`.
  void AwaitRing(uint32_t heard, int64_t millis) const;

  void AnnounceProgress() const;
  // Sleeps while ControlBlock::progress is `seen`, for at most `millis`.
  void AwaitProgress(uint32_t seen, int64_t millis) const;

 private:
  Control(std::string folder, Mapping mapping, ino_t inode)
      : folder_(std::move(folder)), mapping_(std::move(mapping)), inode_(inode) {}

  std::string folder_;
  Mapping mapping_;
  ino_t inode_;
};

// How long a process waits at its end for reports to be delivered: the end of a container kills
// the courier too.
inline constexpr int64_t kExitWaitMillis = 2000;

// Waits, for at most that long, until each of Places(chosen, destination) is delivered or its
// daemon is known to be down.
void AwaitDelivery(const std::string& chosen, const Destination& destination);

}  // namespace treefall::spool
