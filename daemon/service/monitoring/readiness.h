// The state behind /readyz.
#pragma once

#include <atomic>
#include <chrono>

namespace treefall {

// Whether the latest check reached the store. Thread-safe.
class Readiness {
 public:
  // Records a check. Before the first one the daemon is ready, since only shared stores are
  // checked.
  void RecordCheck(bool is_reachable) {
    ready_until_ = is_reachable ? Clock::now() + kCheckTimeout : Clock::time_point::min();
  }

  bool IsReady() const { return Clock::now() < ready_until_.load(); }

 private:
  using Clock = std::chrono::steady_clock;

  // A check that hangs for this long counts as a failure.
  static constexpr std::chrono::seconds kCheckTimeout{15};

  std::atomic<Clock::time_point> ready_until_ = Clock::time_point::max();
};

}  // namespace treefall
