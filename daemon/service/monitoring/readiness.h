#pragma once

#include <atomic>
#include <chrono>

namespace treefall {

// Whether the daemon reaches its store, as the last look found. Any thread may use it.
class Readiness {
 public:
  // Until the first call it is ready, as a store that is never looked at is the daemon's own.
  void Note(bool is_reached) {
    until_ = is_reached ? Clock::now() + kLongestLook : Clock::time_point::min();
  }

  bool IsReady() const { return Clock::now() < until_.load(); }

 private:
  using Clock = std::chrono::steady_clock;

  // A look that hangs says as much as one that fails.
  static constexpr std::chrono::seconds kLongestLook{15};

  std::atomic<Clock::time_point> until_ = Clock::time_point::max();
};

}  // namespace treefall
