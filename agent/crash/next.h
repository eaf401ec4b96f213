// Calls the definition of a function that Treefall's own definition hides.
#pragma once

#include <dlfcn.h>

#include <atomic>

namespace treefall::agent {

// `Function` is the function's type. The first call of get() is not async-signal-safe, so make that
// call when the library is loaded.
template <typename Function>
class NextDefinition {
 public:
  constexpr explicit NextDefinition(const char* name) : name_(name) {}

  Function* get() {
    if (next_ == nullptr) next_ = reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name_));
    return next_;
  }

 private:
  const char* const name_;
  std::atomic<Function*> next_ = nullptr;
};

}  // namespace treefall::agent
