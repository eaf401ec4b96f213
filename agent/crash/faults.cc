#include "agent/crash/faults.h"

#include <linux/futex.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <charconv>
#include <span>

#include "agent/crash/run_notice.h"
#include "agent/crash/syscalls.h"

namespace treefall::agent {
namespace {

constexpr size_t kMaxFaults = 128;
// The most stack that a handler is taken to use, unless it is on an alternate stack.
constexpr uintptr_t kMaxHandlerStackBytes = uintptr_t{1} << 20;
// An instruction whose faults were recovered from this often is routine, like a collector's write
// barrier. A process that ends while another thread handles such a fault did not die of it.
constexpr int kRoutineRecoveries = 16;
// A handler that is going to recover has done so after this long.
constexpr int kRecoveryMillis = 100;
constexpr int kWatcherPollMillis = 100;
constexpr int kWatcherIdleMillis = 1000;
constexpr int kWatcherTimeoutMillis = 30'000;

struct Fault {
  std::atomic<pthread_t> thread;  // 0 if the entry is free.
  std::atomic<uint64_t> serial;   // 0 until the fields below are set.
  pid_t pid;
  bool is_routine;
  SignalFrame frame;
  uintptr_t stack_start;
  ucontext_t context;  // A copy of the registers, because a handler may change those in the frame.
  Incident incident;
};

constinit Fault g_faults[kMaxFaults] = {};
std::atomic<size_t> g_used;  // No entry from this index on has ever been used.
std::atomic<uint64_t> g_last_serial;

// A cache of how often the program recovered from a fault at an instruction.
struct Recoveries {
  std::atomic<uintptr_t> instruction;
  std::atomic<int> count;
} g_recoveries[251];

std::atomic<pid_t> g_watched;  // The process that has a watcher.
std::atomic<pid_t> g_watcher;
std::atomic<pid_t> g_idle_watcher;  // A watcher that has exited, or is about to.
std::atomic<uint32_t> g_watcher_is_ready;
ChildStack g_watcher_stack;
std::atomic<int64_t> g_last_unusual_fault_millis;

std::span<Fault> UsedFaults() { return {g_faults, g_used.load()}; }

std::atomic<int>& RecoveriesOf(const Fault& fault) {
  const uintptr_t instruction = ProgramCounterOf(fault.context.uc_mcontext);
  Recoveries& entry = g_recoveries[instruction % std::size(g_recoveries)];
  if (entry.instruction.exchange(instruction) != instruction) entry.count = 0;
  return entry.count;
}

Fault* InnermostFault() {
  Fault* found = nullptr;
  for (Fault& fault : UsedFaults()) {
    if (fault.thread == pthread_self() && fault.serial > (found ? found->serial.load() : 0))
      found = &fault;
  }
  return found;
}

template <typename Predicate>
const Fault* OldestFault(Predicate matches) {
  const Fault* found = nullptr;
  for (const Fault& fault : UsedFaults()) {
    if (fault.serial != 0 && matches(fault) && (!found || fault.serial < found->serial))
      found = &fault;
  }
  return found;
}

const Fault* UnusualFaultIn(pid_t pid) {
  return OldestFault([&](const Fault& fault) { return fault.pid == pid && !fault.is_routine; });
}

// Creates a socket, and binds or connects it to the address of the watcher of `pid`.
long WatcherSocket(long bind_or_connect, pid_t pid) {
  sockaddr_un address{AF_UNIX, "\0treefall-watcher-"};
  std::to_chars(address.sun_path + 18, std::end(address.sun_path), pid);
  const long fd = Syscall(SYS_socket, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (Syscall(bind_or_connect, fd, &address, sizeof address) == 0) return fd;
  Syscall(SYS_close, fd);
  return -1;
}

int RunWatcher(void* /*unused*/) {
  const auto pid = static_cast<pid_t>(Syscall(SYS_getppid));
  CloseDescriptorsFrom(0);
  Syscall(SYS_prctl, PR_SET_NAME, "treefall-watch");
  // Nothing is accepted. A connection only tells AwaitFaultWatcher when this process exits.
  Syscall(SYS_listen, WatcherSocket(SYS_bind, pid), SOMAXCONN);
  const long process = Syscall(SYS_pidfd_open, pid, 0);
  g_watcher_is_ready = 1;
  Syscall(SYS_futex, &g_watcher_is_ready, FUTEX_WAKE, 1);

  while (!AwaitInput(process, kWatcherPollMillis) && Syscall(SYS_getppid) == pid) {
    const int64_t last = g_last_unusual_fault_millis;
    const int limit = UnusualFaultIn(pid) != nullptr ? kWatcherTimeoutMillis : kWatcherIdleMillis;
    if (ClockMillis() - last < limit) continue;
    // A fault that came just now may have seen this watcher, and so started no other.
    g_watched = 0;
    if (g_last_unusual_fault_millis != last && g_watched.exchange(pid) != pid) continue;
    g_idle_watcher = ProcessId();
    return 0;
  }
  if (const Fault* fault = UnusualFaultIn(pid)) ReportEndedProcess(pid, fault->incident);
  return 0;
}

void EnsureWatcher(pid_t pid) {
  g_last_unusual_fault_millis = ClockMillis();
  if (g_armed.command == nullptr || g_armed.pid != pid || g_watched.exchange(pid) == pid) return;
  // A program that has put itself in a sandbox may be killed for starting a process.
  if (Syscall(SYS_prctl, PR_GET_SECCOMP) != g_armed.seccomp_mode) return;
  Reap(g_watcher.exchange(0));
  g_watcher_is_ready = 0;
  g_watcher = g_watcher_stack.Start(RunWatcher, nullptr);
  const timespec timeout{.tv_sec = 1};
  if (g_watcher > 0) Syscall(SYS_futex, &g_watcher_is_ready, FUTEX_WAIT, 0, &timeout);
}

}  // namespace

void BeginFault(const SignalFrame& frame) {
  const ucontext_t& context = *frame.context;
  for (size_t at = 0; at < kMaxFaults; ++at) {
    Fault& fault = g_faults[at];
    if (pthread_t none = 0; !fault.thread.compare_exchange_strong(none, pthread_self())) continue;
    for (size_t used = g_used; used <= at && !g_used.compare_exchange_weak(used, at + 1);) continue;
    const auto top = reinterpret_cast<uintptr_t>(&context);
    const auto alternate = reinterpret_cast<uintptr_t>(context.uc_stack.ss_sp);
    fault.pid = ProcessId();
    fault.frame = frame;
    fault.stack_start =
        top - alternate < context.uc_stack.ss_size ? alternate : top - kMaxHandlerStackBytes;
    fault.context.uc_mcontext = context.uc_mcontext;
    fault.incident = {*frame.info, CallingThread(fault.context)};
    fault.is_routine = RecoveriesOf(fault) >= kRoutineRecoveries;
    fault.serial = ++g_last_serial;
    if (!fault.is_routine) EnsureWatcher(fault.pid);
    return;
  }
}

const Incident* FaultOn(const ucontext_t* context) {
  EndFaultsOutside(reinterpret_cast<uintptr_t>(context));
  const Fault* fault = InnermostFault();
  return fault != nullptr && fault->frame.context == context ? &fault->incident : nullptr;
}

void EndFault() {
  Fault* fault = InnermostFault();
  if (fault == nullptr) return;
  if (!fault->is_routine) ++RecoveriesOf(*fault);
  fault->serial = 0;
  fault->thread = 0;
}

void EndFaultsOutside(uintptr_t sp) {
  while (const Fault* fault = InnermostFault()) {
    const auto top = reinterpret_cast<uintptr_t>(fault->frame.context);
    if (sp == top || (fault->stack_start <= sp && sp < top && fault->frame.IsIntact())) return;
    EndFault();
  }
}

void ReportFaultOr(const Incident* otherwise) {
  const pid_t pid = ProcessId();
  const Fault* fault = OldestFault([](const Fault& each) { return each.thread == pthread_self(); });
  // A handler may fork a child, to run a debugger or to dump core. The crash is the parent's.
  if (fault != nullptr && fault->pid != pid) {
    if (g_armed.pid == pid) g_armed.command = nullptr;
    SendRunNotice({RunNotice::kExempt, pid, fault->incident.signal.si_signo, fault->pid});
    return;
  }
  // A handler may leave it to another thread to end the process. kill() does so by choosing a
  // thread that does not block the signal, and the handler may by now have returned to fault again.
  const int code = otherwise != nullptr ? otherwise->signal.si_code : SI_TKILL;
  if (fault == nullptr && code <= 0) {
    const Fault* other = UnusualFaultIn(pid);
    const uint64_t serial = other != nullptr ? other->serial.load() : 0;
    if (serial != 0 || (code == SI_USER && g_last_serial != 0)) SleepMillis(kRecoveryMillis);
    if (serial != 0 && other->serial == serial) fault = other;
  }
  if (fault != nullptr || otherwise != nullptr) ReportDeath(fault ? fault->incident : *otherwise);
}

void StopFaultWatcher() {
  if (g_watcher <= 0 || g_armed.pid != ProcessId()) return;
  const pid_t watcher = g_watcher.exchange(0);
  // The check fails in a forked child, which has only inherited the number.
  if (watcher > 0 && Syscall(SYS_wait4, watcher, nullptr, WNOHANG | __WCLONE, nullptr) == 0) {
    Syscall(SYS_kill, watcher, SIGKILL);
    Reap(watcher);
  }
  g_watched = 0;
}

void ReapIdleFaultWatcher() {
  pid_t watcher = g_idle_watcher.load(std::memory_order_relaxed);
  if (watcher == 0 || Syscall(SYS_wait4, watcher, nullptr, WNOHANG | __WCLONE, nullptr) == 0)
    return;
  g_idle_watcher = 0;
  if (g_armed.pid == ProcessId()) g_watcher.compare_exchange_strong(watcher, 0);
}

void AwaitFaultWatcher(pid_t pid) {
  const long fd = WatcherSocket(SYS_connect, pid);
  if (fd < 0) return;
  const ScopedBlockSignals blocked;
  AwaitInput(fd, kWatcherTimeoutMillis);
  Syscall(SYS_close, fd);
}

bool HasFaultWatcher(pid_t pid) {
  const long fd = WatcherSocket(SYS_connect, pid);
  return fd >= 0 && Syscall(SYS_close, fd) == 0;
}

}  // namespace treefall::agent
