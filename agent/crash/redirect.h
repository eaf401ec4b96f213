// Intercepts calls to a function by patching the global offset tables of the loaded objects.
#pragma once

#include <span>

namespace treefall::agent {

// A library that was loaded with dlopen cannot interpose a function by defining it. A Redirection
// instead sends the calls to `name` to `replacement`, which can reach the original through
// dlsym(RTLD_NEXT). It does nothing if another library already interposes `name`. Not thread-safe.
class Redirection {
 public:
  constexpr Redirection(const char* name, void* replacement)
      : name_(name), replacement_(replacement) {}

  // Patches the objects that are loaded now. Calling it again is cheap if nothing new was loaded.
  void Apply();

 private:
  const char* const name_;
  void* const replacement_;
  unsigned long long unloads_ = 0;
  int patched_ = 0;  // How many of the loaded objects have been patched.
};

struct Replacement {
  const char* name;
  void* function;
  void** original;  // Receives the function that calls went to before, which may be an interposer.
};

// Sends calls to the replacements for good. It also patches each function's entry in the dynamic
// symbol table, so that dlsym returns the replacement, and a library that is loaded later calls it
// even from its constructors. Not thread-safe.
void ReplaceEverywhere(std::span<const Replacement> replacements);

}  // namespace treefall::agent
