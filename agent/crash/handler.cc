#include "agent/crash/handler.h"

#include <dlfcn.h>
#include <link.h>
#include <pthread.h>

#include <cstdlib>
#include <span>

#include "agent/crash/faults.h"
#include "agent/crash/signal_stack.h"
#include "agent/crash/syscalls.h"

// NOLINTBEGIN(performance-no-int-to-ptr): registers hold addresses as numbers.
namespace treefall::agent {
namespace {

constexpr int kFatalSignals[] = {SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGABRT, SIGTRAP};
// The holder of the lock may never release it, if a signal handler jumped out of its call.
constexpr int kLockTimeoutMillis = 200;
// A fault within this distance of the stack pointer may be a stack overflow.
constexpr uintptr_t kMaxOverflowBytes = uintptr_t{64} << 10;

struct sigaction g_program[NSIG];
std::atomic<pthread_t> g_changing_thread;
uintptr_t g_abort_start, g_abort_bytes;

void OnFatalSignal(int number, siginfo_t* info, void* context);

struct sigaction KernelAction(int number) {
  struct sigaction action{};
  __sigaction(number, nullptr, &action);
  return action;
}

bool IsFunction(const struct sigaction& action) {
  return action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN;
}

// An ignored signal keeps that disposition in the kernel, because an exec must inherit it.
void TakeOver(int number, const struct sigaction& program) {
  if (program.sa_sigaction == OnFatalSignal) return;
  g_program[number] = program;
  if (program.sa_handler == SIG_IGN) return;
  struct sigaction ours{};
  ours.sa_sigaction = OnFatalSignal;
  ours.sa_flags = SA_SIGINFO | SA_ONSTACK | (program.sa_flags & SA_RESTART);
  sigfillset(&ours.sa_mask);
  __sigaction(number, &ours, nullptr);
}

uint64_t KernelMask(const sigset_t& set) { return *reinterpret_cast<const uint64_t*>(&set); }

// The kernel reads the mask before it rejects the operation.
bool IsReadable(uintptr_t address) {
  return Syscall(SYS_rt_sigprocmask, -1, address, nullptr, sizeof(uint64_t)) != -EFAULT;
}

// Whether the signal came from abort(), which ends the process if the handler returns. abort() then
// restores the default disposition by an internal call, which cannot be intercepted.
bool IsFromAbort(const Incident& incident) {
  constexpr size_t kMaxWordsBelowAbort = 32;
  const siginfo_t& signal = incident.signal;
  if (signal.si_signo != SIGABRT || signal.si_code != SI_TKILL || signal.si_pid != ProcessId())
    return false;
  const auto& context = *reinterpret_cast<const ucontext_t*>(incident.thread.context);
  const auto* stack = reinterpret_cast<const uintptr_t*>(StackPointerOf(context.uc_mcontext));
  for (const uintptr_t& word : std::span(stack, kMaxWordsBelowAbort)) {
    if (!IsReadable(reinterpret_cast<uintptr_t>(&word))) break;
    if (word > g_abort_start && word - g_abort_start <= g_abort_bytes) return true;
  }
  return false;
}

// Carries out the default disposition.
void Die(int number, const SignalFrame& frame) {
  const Incident incident{*frame.info, CallingThread(*frame.context)};
  // The kernel drops a signal that is sent to PID 1 unless it has a handler.
  if (ProcessId() == 1 && frame.info->si_code <= 0 && !IsFromAbort(incident)) return;
  ReportFaultOr(&incident);
  StopFaultWatcher();  // Before Linux 5.16, it would be in the core file as a thread.
  // Queues the signal again. It stays blocked until this handler returns, so it arrives at the
  // original instruction. raise() would lose the fault address in the core file.
  const struct sigaction default_action{};
  __sigaction(number, &default_action, nullptr);
  if (Syscall(SYS_rt_tgsigqueueinfo, ProcessId(), incident.thread.id, number, frame.info) != 0)
    Syscall(SYS_tgkill, ProcessId(), incident.thread.id, number);
}

bool HasRoomOnInterruptedStack(const SignalFrame& frame) {
  const uintptr_t sp = StackPointerOf(frame.context->uc_mcontext);
  for (uintptr_t at = frame.StartOnInterruptedStack(); at < sp; at += kPageBytes) {
    if (!IsReadable(at)) return false;
  }
  return true;
}

// The agent's handler always runs on the alternate stack. This moves `frame` to the stack that the
// program's handler would have had. Returns false if that stack has overflowed.
bool MoveToProgramStack(const struct sigaction& action, SignalFrame& frame) {
  const stack_t& alternate = frame.context->uc_stack;
  const auto is_on_alternate = [&](uintptr_t address) {
    return address - reinterpret_cast<uintptr_t>(alternate.ss_sp) < alternate.ss_size;
  };
  const uintptr_t sp = StackPointerOf(frame.context->uc_mcontext);
  if (is_on_alternate(sp) || !is_on_alternate(reinterpret_cast<uintptr_t>(frame.context)))
    return true;
  if ((action.sa_flags & SA_ONSTACK) == 0) {
    if (!HasRoomOnInterruptedStack(frame)) return false;
    frame = frame.MoveToInterruptedStack();
    return true;
  }
  // Without the agent's stack, the handler could not have run after an overflow. But a runtime that
  // makes raw system calls, as Go's does, finds that stack and uses it instead of making its own.
  // Such a runtime blocks the other signals in its handlers, so those handlers always run.
  if (!IsAgentSignalStack(alternate) || sigismember(&action.sa_mask, SIGPROF) == 1) return true;
  const auto address = reinterpret_cast<uintptr_t>(frame.info->si_addr);
  return std::max(address, sp) - std::min(address, sp) > kMaxOverflowBytes ||
         HasRoomOnInterruptedStack(frame);
}

void OnFatalSignal(int number, siginfo_t* info, void* context) {
  SignalFrame frame{info, static_cast<ucontext_t*>(context)};
  const struct sigaction action = g_program[number];
  EndFaultsOutside(StackPointerOf(frame.context->uc_mcontext));
  if (!IsFunction(action)) return Die(number, frame);
  if ((action.sa_flags & SA_RESETHAND) != 0) g_program[number].sa_handler = SIG_DFL;
  if (!frame.IsCallerOf(__builtin_dwarf_cfa())) return action.sa_sigaction(number, info, context);
  if (!MoveToProgramStack(action, frame) && number == SIGSEGV) return Die(number, frame);

  BeginFault(frame);
  const uint64_t mask = KernelMask(frame.context->uc_sigmask) | KernelMask(action.sa_mask) |
                        ((action.sa_flags & SA_NODEFER) != 0 ? 0 : MaskOf(number));
  frame.Enter(action.sa_sigaction, number, mask);
}

// Whether the handler has raised a signal that will end the process as soon as it is unblocked.
bool IsFatalSignalPending(const ucontext_t& context) {
  uint64_t pending = 0;
  Syscall(SYS_rt_sigpending, &pending, sizeof pending);
  pending &= ~KernelMask(context.uc_sigmask);
  return std::ranges::any_of(kFatalSignals, [&](int number) {
    return (pending & MaskOf(number)) != 0 && g_program[number].sa_handler == SIG_DFL;
  });
}

}  // namespace

void OnHandlerReturn(ucontext_t* context) {
  const Incident* fault = FaultOn(context);
  if (fault == nullptr) return;
  if (IsFromAbort(*fault) || IsFatalSignalPending(*context)) ReportFaultOr(nullptr);
  EndFault();
}

void OnHandlerUnwind() { EndFault(); }

void InstallHandlers() {
  Dl_info abort{};
  void* symbol = nullptr;
  void* libc = dlopen("libc.so.6", RTLD_LAZY | RTLD_NOLOAD);
  if (dladdr1(dlsym(libc, "abort"), &abort, &symbol, RTLD_DL_SYMENT) != 0 && symbol != nullptr) {
    g_abort_start = reinterpret_cast<uintptr_t>(abort.dli_saddr);
    g_abort_bytes = static_cast<const Elf64_Sym*>(symbol)->st_size;
  }
  for (const int number : kFatalSignals) TakeOver(number, KernelAction(number));
  pthread_atfork(nullptr, nullptr, [] {
    g_armed.pid = ProcessId();
    g_changing_thread = 0;
  });
  std::atexit(BeforeExit);
}

struct sigaction AsSeenByProgram(int number, const struct sigaction& action) {
  return action.sa_sigaction == OnFatalSignal ? g_program[number] : action;
}

ScopedDispositionChange::ScopedDispositionChange(int number) {
  if (std::ranges::count(kFatalSignals, number) == 0 || g_armed.pid != ProcessId()) return;
  number_ = number;
  holds_lock_ = g_changing_thread != pthread_self();
  for (int waited = 0; holds_lock_ && waited < kLockTimeoutMillis; ++waited) {
    if (pthread_t none = 0; g_changing_thread.compare_exchange_strong(none, pthread_self())) break;
    SleepMillis(1);
  }
  const struct sigaction before = KernelAction(number);
  was_bypassed_ = IsFunction(before) && before.sa_sigaction != OnFatalSignal;
}

ScopedDispositionChange::~ScopedDispositionChange() {
  if (number_ == 0) return;
  // A handler that was set by a raw system call may chain to the agent's. If the agent's then
  // called a newer handler, which chains to that one, the three would loop.
  const struct sigaction now = KernelAction(number_);
  if (!was_bypassed_ || !IsFunction(now)) TakeOver(number_, now);
  if (holds_lock_) g_changing_thread = 0;
}

void BeforeExit() {
  if (g_armed.pid != ProcessId()) return;
  EndFaultsOutside(reinterpret_cast<uintptr_t>(__builtin_frame_address(0)));
  ReportFaultOr(nullptr);
  // Otherwise this thread could exit during a report, and hide the crash from the exit status.
  WaitForCrashingThread();
  StopFaultWatcher();
}

void* UnhookedReturnAddress(void* address) {
  if (address != HookedReturnAddress()) return address;
  return reinterpret_cast<void*>(KernelAction(SIGSEGV).sa_restorer);
}

}  // namespace treefall::agent
// NOLINTEND(performance-no-int-to-ptr)
