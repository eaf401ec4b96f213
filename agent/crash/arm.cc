#include "agent/crash/arm.h"

#include <dlfcn.h>
#include <sys/prctl.h>

#include <atomic>
#include <cerrno>
#include <cstdlib>
#include <cstring>

#include "agent/crash/faults.h"
#include "agent/crash/handler.h"
#include "agent/crash/interpose.h"
#include "agent/crash/last_words.h"
#include "agent/crash/report.h"
#include "agent/crash/run_notice.h"
#include "agent/crash/signal_stack.h"
#include "agent/crash/syscalls.h"

// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" [[gnu::weak, gnu::visibility("default")]] void __asan_init(), __msan_init(),
    __tsan_init();
// NOLINTEND(bugprone-reserved-identifier)

namespace treefall::agent {
namespace {

// What one copy of this library offers to the others.
struct Library {
  Armed* armed;
  void (*allocate_signal_stack)();
  void (*report)(const Incident& incident, bool is_death);
};

void ReportIncident(const Incident& incident, bool is_death) {
  if (!is_death) return Report(incident);
  EndFaultsOutside(reinterpret_cast<uintptr_t>(__builtin_frame_address(0)));
  ReportFaultOr(&incident);
}

constexpr Library kThisLibrary{&g_armed, AllocateSignalStack, ReportIncident};
std::atomic<const Library*> g_active = &kThisLibrary;

Armed& ActiveState() {
  if (const void* found = FindInterposer()) g_active = static_cast<const Library*>(found);
  return *g_active.load()->armed;
}

// Valgrind simulates signals and clone, and ends a program that uses them as this library does.
bool IsUnderValgrind() {
  const char* preloaded = std::getenv("LD_PRELOAD");
  return preloaded != nullptr && std::strstr(preloaded, "/vgpreload_core") != nullptr;
}

using Create = int (*)(pthread_t*, const pthread_attr_t*, void* (*)(void*), void*);
std::atomic<Create> g_create;

struct ThreadStart {
  void* (*routine)(void*);
  void* argument;
};

[[gnu::noinline]] ThreadStart PrepareThread(void* argument) {
  const ThreadStart start = *static_cast<ThreadStart*>(argument);
  std::free(argument);
  g_active.load()->allocate_signal_stack();
  return start;
}

// Ends in a tail call, so that this function does not appear in any thread's stack trace.
void* RunThread(void* argument) {
  const ThreadStart start = PrepareThread(argument);
  return start.routine(start.argument);
}

}  // namespace

void Arm(const char* inspector, const char* const* environment) {
  if (IsUnderValgrind()) return;
  size_t count = 0;
  while (environment[count] != nullptr) ++count;
  auto* command = static_cast<InspectorCommand*>(
      std::calloc(1, sizeof(InspectorCommand) + (count + 1) * sizeof(char*)));
  if (command == nullptr) return;
  command->program = strdup(inspector);
  command->environment = reinterpret_cast<char**>(command + 1);
  for (size_t i = 0; i < count; ++i) command->environment[i] = strdup(environment[i]);
  ActiveState().command = command;
  g_active.load()->allocate_signal_stack();
  if (IsHandlerInstalled()) return;

  g_armed.start_millis = ClockMillis(CLOCK_REALTIME);
  g_armed.seccomp_mode = Syscall(SYS_prctl, PR_GET_SECCOMP);
  g_armed.pid = ProcessId();
  IsUnderRun();  // Reads the environment now, which the handler must not do.
  Interpose(&kThisLibrary);
  InstallHandlers();
  WatchRuntimes();
}

bool IsHandlerInstalled() { return ActiveState().pid != 0; }

void SetCrashTags(const char* tags) {
  Armed& armed = ActiveState();
  char* before = armed.tags.exchange(strdup(tags));
  // A report that starts after this check sees the new tags, so the old ones can be freed.
  if (armed.reporting_in == 0) std::free(before);
}

void Disarm() { ActiveState().command = nullptr; }

void ReportCallingThread(const char* mechanism, const siginfo_t* signal, bool is_death) {
  ucontext_t context{};
  CaptureRegisters(&context.uc_mcontext);
  const Incident incident{signal ? *signal : siginfo_t{}, CallingThread(context), mechanism};
  g_active.load()->report(incident, is_death);
}

int CreateThreadWithSignalStack(pthread_t* thread, const pthread_attr_t* attributes,
                                void* (*routine)(void*), void* argument) {
  if (g_create == nullptr) {
    g_create = reinterpret_cast<Create>(dlsym(RTLD_NEXT, "pthread_create"));
  }
  // A sanitizer must see a new thread before that calls libc, and prints who created it.
  if (__asan_init != nullptr || __msan_init != nullptr || __tsan_init != nullptr)
    return g_create.load()(thread, attributes, routine, argument);
  auto* start = static_cast<ThreadStart*>(std::malloc(sizeof(ThreadStart)));
  if (start == nullptr) return EAGAIN;
  *start = {routine, argument};
  const int error = g_create.load()(thread, attributes, RunThread, start);
  if (error != 0) std::free(start);
  return error;
}

}  // namespace treefall::agent
