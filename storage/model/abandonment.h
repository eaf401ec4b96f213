// Lets a long query notice that nobody waits for its answer.
#pragma once

#include <functional>
#include <utility>

namespace treefall {

// While it lives, a Store's queries on this thread may ask `is_abandoned`, and fail with Cancelled
// if it says so. Writes never ask.
class AbandonmentScope {
 public:
  explicit AbandonmentScope(std::function<bool()> is_abandoned)
      : is_abandoned_(std::move(is_abandoned)), outer_(std::exchange(current, this)) {}
  AbandonmentScope(const AbandonmentScope&) = delete;
  AbandonmentScope& operator=(const AbandonmentScope&) = delete;
  ~AbandonmentScope() { current = outer_; }

  static bool IsAbandoned() { return current != nullptr && current->is_abandoned_(); }

 private:
  static inline thread_local const AbandonmentScope* current = nullptr;

  const std::function<bool()> is_abandoned_;
  const AbandonmentScope* const outer_;
};

}  // namespace treefall
