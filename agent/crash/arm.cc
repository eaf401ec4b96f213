#include "agent/crash/arm.h"

#include <dlfcn.h>

#include <cstdlib>
#include <cstring>
#include <utility>

#include "agent/crash/signal_safe.h"
#include "agent/crash/signal_stacks.h"

namespace treefall::agent {
namespace {

constexpr int kFatalSignals[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGTRAP};

char g_no_variable[] = "TREEFALL_UNUSED=";
char g_mode[] = "crash";
char* g_changing = nullptr;

// Whether no handler of ours can be reached from this one.
bool IsDeadEnd(const struct sigaction& action) {
  Dl_info place{};
  return action.sa_handler == SIG_DFL ||
         (action.sa_sigaction != OnFatalSignal &&
          dladdr(reinterpret_cast<void*>(action.sa_sigaction), &place) != 0 &&
          std::strstr(place.dli_fname, "libtreefall_preload") != nullptr);
}

void InstallHandlers() {
  static bool were_installed = false;
  struct sigaction ours{};
  ours.sa_sigaction = OnFatalSignal;
  ours.sa_flags = SA_SIGINFO | SA_ONSTACK;
  sigfillset(&ours.sa_mask);
  for (const int number : kFatalSignals) {
    struct sigaction current{};
    sigaction(number, nullptr, &current);
    if (current.sa_handler == SIG_IGN || (were_installed && !IsDeadEnd(current))) continue;
    g_armed.previous[number] = current;
    sigaction(number, &ours, nullptr);
  }
  // Else a main thread that ends meanwhile would give a crashed process its own exit status.
  if (!std::exchange(were_installed, true)) std::atexit(YieldToCrash);
}

}  // namespace

void Arm(const char* inspector, const char* const* environment) {
  size_t count = 0;
  while (environment[count] != nullptr) ++count;
  auto* command = static_cast<InspectorCommand*>(
      std::calloc(1, sizeof(InspectorCommand) + (count + 2) * sizeof(char*)));
  if (command == nullptr) return;
  command->arguments[0] = strdup(inspector);
  command->arguments[1] = g_mode;
  command->environment = reinterpret_cast<char**>(command + 1);
  command->environment[0] = g_changing != nullptr ? g_changing : g_no_variable;
  for (size_t i = 0; i < count; ++i) command->environment[i + 1] = strdup(environment[i]);
  g_armed.command = command;

  GiveSignalStack();
  InstallHandlers();
}

void Rearm() {
  if (g_armed.command != nullptr) InstallHandlers();
}

void SetChangingVariable(const char* variable) {
  char* copy = strdup(variable);
  if (copy == nullptr) return;
  char* before = std::exchange(g_changing, copy);
  if (InspectorCommand* command = g_armed.command) {
    std::atomic_ref(command->environment[0]).store(copy);
  }
  // A handler that starts after this test sees the new one.
  if (g_armed.reporting_in == 0) std::free(before);
}

void Disarm() {
  g_armed.command = nullptr;
  if (void* disarm = dlsym(RTLD_DEFAULT, "treefall_disarm_preloaded")) {
    reinterpret_cast<void (*)()>(disarm)();
  }
  dlerror();
}

}  // namespace treefall::agent
