#include "agent/crash/interpose.h"

#include <alloca.h>
#include <dlfcn.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>

#include "agent/crash/faults.h"
#include "agent/crash/handler.h"
#include "agent/crash/last_words.h"
#include "agent/crash/redirect.h"
#include "agent/crash/run_notice.h"
#include "agent/crash/signal_stack.h"
#include "agent/crash/syscalls.h"

namespace treefall::agent {
namespace {

// A copy of this library finds the one in use by asking sigaction about signal 0, with these flags
// in the result. Change the number when the struct that is passed to Interpose changes.
constexpr int kInterposerQuery = 0x54460001;
const void* g_interposer;

// The function that a replacement stands in for. Below, `kIndex` makes one replacement for each
// name.
template <auto kReplacement>
void* g_original;

template <auto kReplacement, typename... Arguments>
[[gnu::always_inline]] inline auto CallOriginal(Arguments... arguments) {
  return reinterpret_cast<decltype(kReplacement)>(g_original<kReplacement>)(arguments...);
}

int Sigaction(int number, const struct sigaction* action, struct sigaction* old) {
  if (number == 0 && old != nullptr && old->sa_flags == kInterposerQuery) {
    old->sa_restorer = reinterpret_cast<void (*)()>(const_cast<void*>(g_interposer));
    return 0;
  }
  const ScopedDispositionChange change(action != nullptr ? number : 0);
  const int result = CallOriginal<Sigaction>(number, action, old);
  if (result == 0 && old != nullptr) *old = AsSeenByProgram(number, *old);
  return result;
}

template <int kIndex>
sighandler_t Signal(int number, sighandler_t handler) {
  const ScopedDispositionChange change(number);
  struct sigaction old{};
  old.sa_handler = CallOriginal<Signal<kIndex>>(number, handler);
  return AsSeenByProgram(number, old).sa_handler;
}

int Sigaltstack(const stack_t* stack, stack_t* old) {
  const int result = CallOriginal<Sigaltstack>(stack, old);
  if (result == 0 && old != nullptr && IsAgentSignalStack(*old)) *old = {.ss_flags = SS_DISABLE};
  if (result == 0 && stack != nullptr) EnableSignalStack();
  return result;
}

template <int kIndex>
void Longjmp(__jmp_buf_tag* target, int value) {
  EndFaultsOutside(StackPointerOf(*target));
  CallOriginal<Longjmp<kIndex>>(target, value);
}

int Setcontext(const ucontext_t* target) {
  EndFaultsOutside(StackPointerOf(target->uc_mcontext));
  return CallOriginal<Setcontext>(target);
}

template <int kIndex>
void Exit(int status) {
  BeforeExit();
  CallOriginal<Exit<kIndex>>(status);
}

// Leaves out this function's own frame, and shows a handler's usual return address.
int Backtrace(void** addresses, int size) {
  constexpr int kMaxSizeOnStack = 256;
  const bool is_small = size > 0 && size <= kMaxSizeOnStack;
  void** found = is_small ? static_cast<void**>(alloca((size + 1) * sizeof(void*))) : addresses;
  const int count = CallOriginal<Backtrace>(found, is_small ? size + 1 : size);
  // A sanitizer's interceptor adds a frame before this function's, and that frame is kept.
  int kept = 0;
  for (int at = 0; at < count; ++at) {
    if (at + 1 < count && kept == at && found[at + 1] == __builtin_return_address(0)) continue;
    if (kept < size) addresses[kept++] = UnhookedReturnAddress(found[at]);
  }
  return kept;
}

void BeforeLosingAccess() {
  if (g_armed.pid != ProcessId()) return;
  StopFaultWatcher();  // It shares the program's memory, so it must not keep more privileges.
  StartStandbyInspector();
}

template <int kIndex, typename... Users>
int SetUser(Users... users) {
  const bool leaves_root = ((users != 0 && users != static_cast<uid_t>(-1)) || ...);
  if (leaves_root && Syscall(SYS_geteuid) == 0) BeforeLosingAccess();
  return CallOriginal<SetUser<kIndex, Users...>>(users...);
}

int Chroot(const char* path) {
  if (Syscall(SYS_geteuid) == 0) BeforeLosingAccess();
  return CallOriginal<Chroot>(path);
}

int Prctl(int option, unsigned long a, unsigned long b, unsigned long c, unsigned long d) {
  if (option == PR_SET_PDEATHSIG && static_cast<int>(a) == SIGKILL)
    SendRunNotice({RunNotice::kDiesWithParent, ProcessId(), SIGKILL, getppid()});
  return CallOriginal<Prctl>(option, a, b, c, d);
}

// For any other file, these three end in a tail call.
ssize_t Write(int fd, const void* bytes, size_t size) {
  ReapIdleFaultWatcher();  // The agent has no thread, and nearly every program writes.
  if (fd != STDERR_FILENO) return CallOriginal<Write>(fd, bytes, size);
  const ssize_t written = CallOriginal<Write>(fd, bytes, size);
  if (written > 0) NoteStandardError(bytes, written);
  return written;
}

size_t Fwrite(const void* items, size_t size, size_t count, FILE* stream) {
  if (stream == stderr) NoteStandardError(items, size * count);
  return CallOriginal<Fwrite>(items, size, count, stream);
}

int Fputs(const char* text, FILE* stream) {
  if (stream == stderr) NoteStandardError(text, std::strlen(text));
  return CallOriginal<Fputs>(text, stream);
}

template <auto kReplacement>
Replacement Replace(const char* name) {
  return {name, reinterpret_cast<void*>(kReplacement), &g_original<kReplacement>};
}

}  // namespace

void Interpose(const void* self) {
  g_interposer = self;
  const Replacement replacements[] = {
      Replace<Sigaction>("sigaction"),
      Replace<Signal<0>>("signal"),
      Replace<Signal<1>>("bsd_signal"),
      Replace<Signal<2>>("ssignal"),
      Replace<Signal<3>>("sysv_signal"),
      Replace<Signal<4>>("__sysv_signal"),
      Replace<Signal<5>>("sigset"),
      Replace<Sigaltstack>("sigaltstack"),
      Replace<Longjmp<0>>("longjmp"),
      Replace<Longjmp<1>>("_longjmp"),
      Replace<Longjmp<2>>("siglongjmp"),
      Replace<Longjmp<3>>("__longjmp_chk"),
      Replace<Setcontext>("setcontext"),
      Replace<Exit<0>>("_exit"),
      Replace<Exit<1>>("_Exit"),
      Replace<Backtrace>("backtrace"),
      Replace<SetUser<0, uid_t>>("setuid"),
      Replace<SetUser<1, uid_t>>("seteuid"),
      Replace<SetUser<0, uid_t, uid_t>>("setreuid"),
      Replace<SetUser<0, uid_t, uid_t, uid_t>>("setresuid"),
      Replace<Chroot>("chroot"),
      Replace<Prctl>("prctl"),
      Replace<Write>("write"),
      Replace<Fwrite>("fwrite"),
      Replace<Fputs>("fputs"),
  };
  ReplaceEverywhere(replacements);
}

const void* FindInterposer() {
  if (dlsym(RTLD_DEFAULT, "sigaction") == reinterpret_cast<void*>(__sigaction)) return nullptr;
  const int error = errno;
  struct sigaction answer{};
  answer.sa_flags = kInterposerQuery;
  sigaction(0, nullptr, &answer);
  errno = error;
  return reinterpret_cast<const void*>(answer.sa_restorer);
}

}  // namespace treefall::agent
