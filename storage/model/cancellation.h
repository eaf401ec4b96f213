// Lets a caller cancel a long query, as when the client has disconnected.
#pragma once

#include <functional>
#include <utility>

namespace treefall {

// While a scope exists, a store's queries on this thread poll `is_cancelled`, and fail with
// Cancelled if it returns true. Scopes nest: any enclosing scope can cancel. Writes never poll.
class AbandonmentScope {
 public:
  // Returns a scope that hides the enclosing scopes, for work that other callers also wait for.
  static AbandonmentScope Shield() { return AbandonmentScope(nullptr); }

  explicit AbandonmentScope(std::function<bool()> is_cancelled)
      : is_cancelled_(std::move(is_cancelled)), outer_(std::exchange(current, this)) {}
  AbandonmentScope(const AbandonmentScope&) = delete;
  AbandonmentScope& operator=(const AbandonmentScope&) = delete;
  ~AbandonmentScope() { current = outer_; }

  static bool IsAbandoned() {
    for (const auto* scope = current; scope && scope->is_cancelled_; scope = scope->outer_) {
      if (scope->is_cancelled_()) return true;
    }
    return false;
  }

 private:
  static inline thread_local const AbandonmentScope* current = nullptr;

  const std::function<bool()> is_cancelled_;  // Empty in a shield.
  const AbandonmentScope* const outer_;
};

}  // namespace treefall
