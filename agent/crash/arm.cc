#include "agent/crash/arm.h"

#include <dlfcn.h>
#include <sys/mman.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <utility>

#include "agent/crash/signal_safe.h"

namespace treefall::agent {
namespace {

constexpr int kFatalSignals[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGTRAP};

char g_no_variable[] = "TREEFALL_UNUSED=";
char g_mode[] = "crash";
char* g_mutable_variable = nullptr;

// Whether `action` cannot chain to our handler: it is the default, or the preloaded library's.
bool BypassesOurHandler(const struct sigaction& action) {
  Dl_info symbol{};
  return action.sa_handler == SIG_DFL ||
         (action.sa_sigaction != OnFatalSignal &&
          dladdr(reinterpret_cast<void*>(action.sa_sigaction), &symbol) != 0 &&
          std::strstr(symbol.dli_fname, "libtreefall_preload") != nullptr);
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
    if (current.sa_handler == SIG_IGN || (were_installed && !BypassesOurHandler(current))) continue;
    g_armed.previous[number] = current;
    sigaction(number, &ours, nullptr);
  }
  // Otherwise the main thread could exit during a report, and hide the crash from the exit status.
  if (!std::exchange(were_installed, true)) std::atexit(WaitForCrashingThread);
}

// The stack is large because the program's own SA_ONSTACK handlers also run on it, and they used to
// have a full thread stack. Only the pages that are touched use memory.
constexpr size_t kStackBytes = size_t{1} << 20;
constexpr size_t kGuardBytes = size_t{4} << 10;

pthread_key_t g_stack_key;
pthread_once_t g_stack_key_once = PTHREAD_ONCE_INIT;
using Create = int (*)(pthread_t*, const pthread_attr_t*, void* (*)(void*), void*);
std::atomic<Create> g_create;

void FreeSignalStack(void* mapping) {
  stack_t current{};
  sigaltstack(nullptr, &current);
  if (current.ss_sp == static_cast<char*>(mapping) + kGuardBytes) {
    const stack_t none{.ss_flags = SS_DISABLE};
    if (sigaltstack(&none, nullptr) != 0) return;
  }
  munmap(mapping, kGuardBytes + kStackBytes);
}

struct ThreadStart {
  void* (*routine)(void*);
  void* argument;
};

[[gnu::noinline]] ThreadStart PrepareThread(void* argument) {
  const ThreadStart start = *static_cast<ThreadStart*>(argument);
  std::free(argument);
  InstallSignalStack();
  return start;
}

// Ends in a tail call, so that this function does not appear in any thread's stack trace.
void* RunThread(void* argument) {
  const ThreadStart start = PrepareThread(argument);
  return start.routine(start.argument);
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
  command->environment[0] = g_mutable_variable != nullptr ? g_mutable_variable : g_no_variable;
  for (size_t i = 0; i < count; ++i) command->environment[i + 1] = strdup(environment[i]);
  g_armed.command = command;

  InstallSignalStack();
  InstallHandlers();
}

void Rearm() {
  if (g_armed.command != nullptr) InstallHandlers();
}

void SetMutableVariable(const char* variable) {
  char* copy = strdup(variable);
  if (copy == nullptr) return;
  char* before = std::exchange(g_mutable_variable, copy);
  if (InspectorCommand* command = g_armed.command) {
    std::atomic_ref(command->environment[0]).store(copy);
  }
  // A handler that starts after this check sees the new variable, so the old one can be freed.
  if (g_armed.reporting_in == 0) std::free(before);
}

void Disarm() {
  g_armed.command = nullptr;
  if (void* disarm = dlsym(RTLD_DEFAULT, "treefall_disarm_preloaded")) {
    reinterpret_cast<void (*)()>(disarm)();
  }
  dlerror();
}

void InstallSignalStack() {
  stack_t current{};
  if (sigaltstack(nullptr, &current) != 0 || (current.ss_flags & SS_DISABLE) == 0) return;
  pthread_once(&g_stack_key_once, [] { pthread_key_create(&g_stack_key, FreeSignalStack); });
  void* mapping = mmap(nullptr, kGuardBytes + kStackBytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);
  if (mapping == MAP_FAILED) return;
  mprotect(mapping, kGuardBytes, PROT_NONE);
  const stack_t stack{.ss_sp = static_cast<char*>(mapping) + kGuardBytes, .ss_size = kStackBytes};
  sigaltstack(&stack, nullptr);
  pthread_setspecific(g_stack_key, mapping);
}

int CreateThreadWithSignalStack(pthread_t* thread, const pthread_attr_t* attributes,
                                void* (*routine)(void*), void* argument) {
  if (g_create == nullptr) {
    g_create = reinterpret_cast<Create>(dlsym(RTLD_NEXT, "pthread_create"));
  }
  auto* start = static_cast<ThreadStart*>(std::malloc(sizeof(ThreadStart)));
  if (start == nullptr) return EAGAIN;
  *start = {routine, argument};
  const int error = g_create.load()(thread, attributes, RunThread, start);
  if (error != 0) std::free(start);
  return error;
}

}  // namespace treefall::agent
