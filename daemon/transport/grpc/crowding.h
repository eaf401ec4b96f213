// A gRPC call holds a thread for as long as it lasts. These keep any one caller from holding them
// all. A caller is a token's hash or an address, and any thread may use either class.
#pragma once

#include <chrono>
#include <functional>
#include <list>
#include <map>
#include <mutex>
#include <string>
#include <thread>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"

namespace treefall {

// For calls of one kind.
class Seats {
 public:
  // With no tokens, all callers are one, which may have them all.
  Seats(int in_all, int for_each) : in_all_(in_all), for_each_(for_each) {}

  // Runs `call` in a seat. Busy if there is none.
  absl::Status Run(const std::string& caller, absl::FunctionRef<absl::Status()> call);

 private:
  const int in_all_, for_each_;
  std::mutex mutex_;
  int taken_ = 0;
  std::map<std::string, int> by_caller_;
};

// For calls that wait for their caller to send something. It cancels one that has waited too long,
// and when it is full, the oldest of the caller that has the most.
class WaitingRoom {
 public:
  using Clock = std::chrono::steady_clock;

  // One call's time in it.
  class Stay {
   public:
    // `cancel` is called at most once, from any thread, and never after the destructor.
    Stay(WaitingRoom& room, std::string caller, std::function<void()> cancel);
    Stay(const Stay&) = delete;
    Stay& operator=(const Stay&) = delete;
    ~Stay();

    // The room was full of its own caller's calls, none of which had stalled.
    bool is_refused() const { return is_refused_; }

   private:
    friend WaitingRoom;

    WaitingRoom& room_;
    const std::string caller_;
    const std::function<void()> cancel_;
    const Clock::time_point start_ = Clock::now();
    bool is_refused_ = false;
  };

  WaitingRoom(size_t size, Clock::duration patience);

 private:
  // The next two need the lock.
  bool MakeRoomFor(const Stay& stay);
  void Cancel(Stay* stay);

  const size_t size_;
  std::mutex mutex_;
  std::list<Stay*> stays_;  // Oldest first.
  std::jthread timer_;
};

}  // namespace treefall
