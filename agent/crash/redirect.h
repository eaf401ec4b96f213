#pragma once

namespace treefall::agent {

// A library that was loaded with dlopen cannot stand in for a function by defining it. This makes
// the calls to `name` from all that is loaded now go to `replacement` instead, which reaches the
// original through dlsym(RTLD_NEXT). It does nothing where another library stands in already.
// Callers take turns.
class Redirection {
 public:
  constexpr Redirection(const char* name, void* replacement)
      : name_(name), replacement_(replacement) {}

  // Call it again after more is loaded. It costs little if nothing was.
  void Apply();

 private:
  const char* const name_;
  void* const replacement_;
  unsigned long long unloads_ = 0;
  int done_ = 0;  // How many of the loaded objects.
};

}  // namespace treefall::agent
