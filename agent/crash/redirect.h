// Intercepts calls to a function by patching the global offset tables of the loaded objects.
#pragma once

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

}  // namespace treefall::agent
