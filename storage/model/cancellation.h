// Lets a caller cancel a long query, as when the client has disconnected.
#pragma once

#include <functional>
#include <utility>

namespace treefall {

// While a scope exists, a store's queries on this thread poll `is_cancelled`, and fail with
// Cancelled if it returns true. Scopes nest: any enclosing scope can cancel. Writes never poll.
class CancellationScope {
 public:
  // Returns a scope that hides the enclosing scopes, for work that other callers also wait for.
  static CancellationScope Shield() { return CancellationScope(nullptr); }

  explicit CancellationScope(std::function<bool()> is_cancelled)
      : is_cancelled_(std::move(is_cancelled)), outer_(std::exchange(current, this)) {}
  CancellationScope(const CancellationScope&) = delete;
  CancellationScope& operator=(const CancellationScope&) = delete;
  ~CancellationScope() { current = outer_; }

  static bool IsCancelled() {
    for (const auto* scope = current; scope && scope->is_cancelled_; scope = scope->outer_) {
      if (scope->is_cancelled_()) return true;
    }
    return false;
  }

 private:
  static inline thread_local const CancellationScope* current = nullptr;

  const std::function<bool()> is_cancelled_;  // Empty in a shield.
  const CancellationScope* const outer_;
};

}  // namespace treefall
