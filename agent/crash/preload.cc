// The library that `treefall run` preloads into every program. It installs the signal handler, and
// in a C++ program it also starts the C++ agent.
#include <dlfcn.h>
#include <unistd.h>

#include <climits>
#include <cstdio>
#include <cstring>

#include "agent/crash/arm.h"
#include "agent/crash/last_words.h"

namespace treefall::agent {
namespace {

bool IsForInspector(const char* variable) {
  const char* const prefixes[] = {"TREEFALL_",
                                  "HOME=", "LD_LIBRARY_PATH=", "TMPDIR=", "XDG_STATE_HOME="};
  for (const char* start : prefixes) {
    if (std::strncmp(variable, start, std::strlen(start)) == 0) return true;
  }
  return false;
}

[[gnu::constructor]] void Start() {
  if (IsHandlerInstalled()) return;  // The constructor of a library has started an agent.
  Dl_info self{};
  if (dladdr(reinterpret_cast<void*>(Start), &self) == 0) return;
  const char* slash = std::strrchr(self.dli_fname, '/');
  if (slash == nullptr) return;
  const int folder = static_cast<int>(slash - self.dli_fname);
  char path[PATH_MAX];

  constexpr size_t kMaxVariables = 64;
  const char* environment[kMaxVariables + 1] = {};
  size_t count = 0;
  for (char** variable = environ; *variable != nullptr && count < kMaxVariables; ++variable) {
    if (IsForInspector(*variable)) environment[count++] = *variable;
  }
  std::snprintf(path, sizeof path, "%.*s/treefall-inspector", folder, self.dli_fname);
  Arm(path, environment);

  // The dlsym check comes first so that programs without C++ avoid dlopen's search of the disk.
  if (dlsym(RTLD_DEFAULT, "__cxa_throw") != nullptr &&
      dlopen("libstdc++.so.6", RTLD_LAZY | RTLD_NOLOAD) != nullptr) {
    // In a wheel, the agent is in the same folder as this library.
    std::snprintf(path, sizeof path, "%.*s/libtreefall.so.0", folder, self.dli_fname);
    if (access(path, F_OK) != 0) {
      std::snprintf(path, sizeof path, "%.*s/../../lib/libtreefall.so.0", folder, self.dli_fname);
    }
    void* agent = dlopen(path, RTLD_NOW);
    if (void* start = agent != nullptr ? dlsym(agent, "treefall_start_preloaded") : nullptr) {
      reinterpret_cast<void (*)()>(start)();
    }
  }
  dlerror();  // Clears any error from the calls above, so that the program does not see it.
}

}  // namespace
}  // namespace treefall::agent

extern "C" {

// Takes the place of the empty one in a sanitizer's shared library, even if that is loaded later.
// NOLINTNEXTLINE(bugprone-reserved-identifier)
[[gnu::visibility("default")]] void __sanitizer_on_print(const char* text) {
  treefall::agent::NoteSanitizerOutput(text);
}

[[gnu::visibility("default")]] int pthread_create(pthread_t* thread,
                                                  const pthread_attr_t* attributes,
                                                  void* (*routine)(void*),
                                                  void* argument) noexcept {
  return treefall::agent::CreateThreadWithSignalStack(thread, attributes, routine, argument);
}
}
