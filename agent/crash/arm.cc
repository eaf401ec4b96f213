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

void InstallHandlers() {
  struct sigaction ours{};
  ours.sa_sigaction = OnFatalSignal;
  ours.sa_flags = SA_SIGINFO | SA_ONSTACK;
  sigfillset(&ours.sa_mask);
  for (const int number : kFatalSignals) {
    sigaction(number, nullptr, &g_armed.previous[number]);
    if (g_armed.previous[number].sa_handler != SIG_IGN) sigaction(number, &ours, nullptr);
  }
  // Else a main thread that ends meanwhile would give a crashed process its own exit status.
  std::atexit(YieldToCrash);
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
  if (static bool installed = false; !std::exchange(installed, true)) InstallHandlers();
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
