// Lets a long query notice that nobody waits for its answer.
#pragma once

#include <functional>
#include <utility>

namespace treefall {

// While a scope lives, a store's queries on this thread may call `is_abandoned`, and fail with
// Cancelled if it returns true. Scopes nest: any enclosing scope can cancel. Writes never check.
class AbandonmentScope {
 public:
  // Hides the enclosing scopes, for work that other callers wait for too.
  static AbandonmentScope Shield() { return AbandonmentScope(nullptr); }

  explicit AbandonmentScope(std::function<bool()> is_abandoned)
      : is_abandoned_(std::move(is_abandoned)), outer_(std::exchange(current, this)) {}
  AbandonmentScope(const AbandonmentScope&) = delete;
  AbandonmentScope& operator=(const AbandonmentScope&) = delete;
  ~AbandonmentScope() { current = outer_; }

  static bool IsAbandoned() {
    for (const auto* scope = current; scope && scope->is_abandoned_; scope = scope->outer_) {
      if (scope->is_abandoned_()) return true;
    }
    return false;
  }

 private:
  static inline thread_local const AbandonmentScope* current = nullptr;

  const std::function<bool()> is_abandoned_;  // Empty in a shield.
  const AbandonmentScope* const outer_;
};

}  // namespace treefall
