// Waits for several threads or futures, and throws all their failures as one ExceptionGroup.
#pragma once

#include <future>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "treefall/exception_group.h"

namespace treefall {

// Returns the futures' values in order, or void for futures of void. The task name of a failure is
// the index of its future.
template <typename Futures>
auto JoinAll(Futures&& futures, std::string message = "unhandled errors in futures") {
  using Value = std::decay_t<decltype(std::begin(futures)->get())>;
  std::vector<std::conditional_t<std::is_void_v<Value>, char, Value>> values;
  std::vector<Failure> failures;
  std::size_t index = 0;
  for (auto& future : futures) {
    try {
      if constexpr (std::is_void_v<Value>) {
        future.get();
      } else {
        values.push_back(future.get());
      }
    } catch (...) {
      failures.emplace_back(std::current_exception(), std::to_string(index));
    }
    ++index;
  }
  if (!failures.empty()) throw ExceptionGroup(std::move(message), std::move(failures));
  if constexpr (!std::is_void_v<Value>) return values;
}

// A set of named threads. A ThreadGroup itself is not thread-safe. The destructor waits for threads
// that were not joined, and discards their failures.
class ThreadGroup {
 public:
  template <typename Work>
  void Spawn(std::string name, Work work) {
    threads_.emplace_back(std::move(name), std::async(std::launch::async, std::move(work)));
  }

  void Join(std::string message = "unhandled errors in a ThreadGroup") {
    std::vector<Failure> failures;
    for (auto& [name, thread] : std::exchange(threads_, {})) {
      try {
        thread.get();
      } catch (...) {
        failures.emplace_back(std::current_exception(), std::move(name));
      }
    }
    if (!failures.empty()) throw ExceptionGroup(std::move(message), std::move(failures));
  }

 private:
  std::vector<std::pair<std::string, std::future<void>>> threads_;
};

}  // namespace treefall
