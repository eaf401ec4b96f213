// Lets the daemon drain its gRPC calls when it stops.
#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "daemon/service/limits/errors.h"

namespace treefall {

// Counts the running calls. gRPC's own shutdown cannot replace this, because it also waits for idle
// clients to disconnect. Thread-safe.
class CallGate {
 public:
  // Runs `call`, or fails with StoppingError if the gate is closed.
  absl::Status Run(absl::FunctionRef<absl::Status()> call) {
    std::unique_lock lock(mutex_);
    if (closed_) return StoppingError();
    ++running_;
    lock.unlock();
    absl::Status status = call();
    lock.lock();
    if (--running_ == 0) empty_.notify_all();
    return status;
  }

  // Long calls poll this to end early.
  bool IsClosed() {
    const std::lock_guard lock(mutex_);
    return closed_;
  }

  // Refuses new calls, and waits for the running ones.
  void Close(std::chrono::seconds timeout) {
    std::unique_lock lock(mutex_);
    closed_ = true;
    empty_.wait_for(lock, timeout, [this] { return running_ == 0; });
  }

 private:
  std::mutex mutex_;
  std::condition_variable empty_;
  int running_ = 0;
  bool closed_ = false;
};

}  // namespace treefall
