// A gRPC call holds a thread for as long as it lasts. These thread-safe classes keep any one caller
// from holding all the threads, and drain the calls at shutdown. A caller is a token's hash or a
// network address.
#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <list>
#include <map>
#include <mutex>
#include <string>
#include <thread>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "common/exceptions.h"
#include "daemon/service/limits/errors.h"

namespace treefall {

// Limits the number of running calls of one kind.
class ConcurrencyLimit {
 public:
  // A daemon with no tokens has only the empty caller, to which `max_per_caller` does not apply.
  ConcurrencyLimit(int max_calls, int max_per_caller)
      : max_calls_(max_calls), max_per_caller_(max_per_caller) {}

  // Runs `call`, or fails with OverloadedError if a limit is reached.
  absl::Status Run(const std::string& caller, absl::FunctionRef<absl::Status()> call);

 private:
  const int max_calls_, max_per_caller_;
  std::mutex mutex_;
  int calls_ = 0;
  std::map<std::string, int> by_caller_;
};

// Tracks the calls that wait for their caller to send a message, and cancels those that time out.
// When it is full, it cancels the oldest call of the caller that has the most.
class PendingReads {
 public:
  using Clock = std::chrono::steady_clock;

  // Registers one call for as long as this object exists.
  class Entry {
   public:
    // `cancel` is called at most once, from any thread, and never after the destructor.
    Entry(PendingReads& reads, std::string caller, std::function<void()> cancel);
    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;
    ~Entry();

    // True if the list is full, this caller has the most calls in it, and none of those has
    // stalled.
    bool is_refused() const { return is_refused_; }

   private:
    friend PendingReads;

    PendingReads& reads_;
    const std::string caller_;
    const std::function<void()> cancel_;
    const Clock::time_point start_ = Clock::now();
    bool is_refused_ = false;
  };

  PendingReads(size_t capacity, Clock::duration timeout);

 private:
  // These two require `mutex_`.
  bool EvictFor(const Entry& entry);
  void Cancel(Entry* entry);

  const size_t capacity_;
  std::mutex mutex_;
  std::list<Entry*> entries_;  // Oldest first.
  std::jthread timer_;
};

// Counts the running calls. gRPC's own shutdown cannot replace this, because it also waits for idle
// clients to disconnect.
class CallGate {
 public:
  // Runs `call`, or fails with StoppingError if the gate is closed.
  absl::Status Run(absl::FunctionRef<absl::Status()> call) {
    std::unique_lock lock(mutex_);
    if (closed_) return StoppingError();
    ++running_;
    lock.unlock();
    absl::Status status = CatchExceptions(call);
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
