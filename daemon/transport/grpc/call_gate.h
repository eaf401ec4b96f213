#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"

namespace treefall {

// Knows when the calls under way have ended. gRPC's own shutdown cannot tell: it also waits for
// idle clients to hang up. Any thread may use it.
class CallGate {
 public:
  // Runs `call`, unless the gate is closed: that is Unavailable.
  absl::Status Pass(absl::FunctionRef<absl::Status()> call) {
    std::unique_lock lock(mutex_);
    if (closed_) return absl::UnavailableError("the daemon is stopping; try again");
    ++inside_;
    lock.unlock();
    absl::Status status = call();
    lock.lock();
    if (--inside_ == 0) empty_.notify_all();
    return status;
  }

  // For a call that would otherwise never end.
  bool IsClosed() {
    const std::lock_guard lock(mutex_);
    return closed_;
  }

  // Closes it, and waits for the calls inside.
  void Close(std::chrono::seconds patience) {
    std::unique_lock lock(mutex_);
    closed_ = true;
    empty_.wait_for(lock, patience, [this] { return inside_ == 0; });
  }

 private:
  std::mutex mutex_;
  std::condition_variable empty_;
  int inside_ = 0;
  bool closed_ = false;
};

}  // namespace treefall
