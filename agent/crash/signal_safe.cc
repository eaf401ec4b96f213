// The code that runs after a crash. The heap may be corrupt and any lock may be held, so it uses
// only system calls and lock-free atomics. Calls that a sanitizer would intercept use syscall().
#include "agent/crash/signal_safe.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <ctime>
#include <initializer_list>

#include "agent/crash/inspector_protocol.h"

namespace treefall::agent {

constinit Armed g_armed{};  // constinit, because Arm may run before this file's constructors.

namespace {

constexpr int kReportTimeoutMillis = 15'000;
// How long to wait, after the report, for the reporting thread's signal to be delivered.
constexpr int kSignalDeliveryMillis = 500;

CrashedThread g_late_threads[kMaxLateThreads];
std::atomic<size_t> g_late_count;
alignas(16) char g_child_stack[16 << 10];

struct ChildArguments {
  const InspectorCommand* command;
  int channel;
};

int64_t Millis() {
  timespec now{};
  syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000 + now.tv_nsec / 1'000'000;
}

void Sleep(int millis) {
  const timespec time{millis / 1000, millis % 1000 * 1'000'000L};
  syscall(SYS_nanosleep, &time, nullptr);
}

// Runs in the child, which shares the crashed process's memory until the exec. /proc/self/maps
// therefore describes the crashed process.
int RunInspector(void* argument) {
  const ChildArguments& start = *static_cast<ChildArguments*>(argument);
  if (start.channel != kChannelFd) syscall(SYS_dup3, start.channel, kChannelFd, 0);
  syscall(SYS_fcntl, kChannelFd, F_SETFD, 0);
  for (const int fd : {0, 1, 2, kMapsFd}) syscall(SYS_close, fd);
  for (int fd = 0; fd < 3; ++fd) syscall(SYS_openat, AT_FDCWD, "/dev/null", O_RDWR);
  syscall(SYS_openat, AT_FDCWD, "/proc/self/maps", O_RDONLY);
  // Frees at least one descriptor, which the dynamic linker needs.
  if (syscall(SYS_close_range, kMapsFd + 1, ~0U, 0) != 0) syscall(SYS_close, kMapsFd + 1);
  const InspectorCommand& command = *start.command;
  syscall(SYS_execve, command.arguments[0], command.arguments, command.environment);
  return 127;
}

bool OpenChannel(int (&ends)[2]) {
  const auto open = [&] {
    return socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) == 0;
  };
  if (open()) return true;
  rlimit limit{};
  if (errno != EMFILE || getrlimit(RLIMIT_NOFILE, &limit) != 0) return false;
  // The process is out of descriptors. It is about to die, so closing two of them is harmless.
  for (const rlim_t fd : {limit.rlim_cur - 1, limit.rlim_cur - 2}) syscall(SYS_close, fd);
  return open();
}

bool Send(int channel, uint64_t address, size_t size) {
  return syscall(SYS_sendto, channel, address, size, MSG_NOSIGNAL | MSG_DONTWAIT, nullptr, 0) > 0;
}

// Answers requests for pages. Returns true once the inspector has exited, or false on a timeout.
bool ServePages(int channel) {
  const int64_t deadline = Millis() + kReportTimeoutMillis;
  for (int64_t left = kReportTimeoutMillis; left > 0; left = deadline - Millis()) {
    pollfd waiting{.fd = channel, .events = POLLIN};
    timespec time{left / 1000, left % 1000 * 1'000'000};
    if (syscall(SYS_ppoll, &waiting, 1, &time, nullptr, 0) <= 0) continue;
    uint64_t page = 0;
    if (syscall(SYS_read, channel, &page, sizeof page) != sizeof page) return true;
    // sendto fails on a bad address, whereas reading the page here would fault.
    if (!Send(channel, page, kPageBytes)) Send(channel, reinterpret_cast<uint64_t>(""), 1);
  }
  return false;
}

void Report(const InspectorCommand& command, const CrashRecord& record) {
  int ends[2];
  if (!OpenChannel(ends)) return;
  ChildArguments start{&command, ends[1]};
  const pid_t inspector = clone(RunInspector, g_child_stack + sizeof g_child_stack,
                                CLONE_VM | CLONE_VFORK | SIGCHLD, &start);
  syscall(SYS_close, ends[1]);
  if (inspector > 0) {
    syscall(SYS_prctl, PR_SET_PTRACER, inspector, 0, 0, 0);  // Yama lets only ancestors trace.
    Send(ends[0], reinterpret_cast<uint64_t>(&record), sizeof record);
    if (ServePages(ends[0])) syscall(SYS_wait4, inspector, nullptr, 0, nullptr);
  }
  syscall(SYS_close, ends[0]);
}

// A process often survives a signal that was sent to it, if it has its own handler for that signal.
bool MaySurvive(int number, const siginfo_t& info) {
  const bool is_abort = number == SIGABRT && info.si_pid == getpid();
  return info.si_code <= 0 && !is_abort && g_armed.previous[number].sa_handler != SIG_DFL;
}

}  // namespace

void WaitForCrashingThread() {
  const pid_t self = getpid();
  if (g_armed.reporting_in != self || g_armed.reported_in == self) return;
  const int64_t deadline = Millis() + kReportTimeoutMillis;
  while (g_armed.reporting_in == self && g_armed.reported_in != self && Millis() < deadline)
    Sleep(10);
  Sleep(kSignalDeliveryMillis);
}

void OnFatalSignal(int number, siginfo_t* info, void* context) {
  const int errno_before = errno;
  const pid_t self = getpid();
  const CrashedThread thread{static_cast<uint64_t>(syscall(SYS_gettid)), pthread_self(),
                             reinterpret_cast<uint64_t>(context)};
  if (const InspectorCommand* command = g_armed.command) {
    if (g_armed.reporting_in.exchange(self) != self) {
      Report(*command, {*info, self, thread, reinterpret_cast<uint64_t>(g_late_threads)});
      if (MaySurvive(number, *info)) {
        g_armed.reporting_in = 0;
      } else {
        g_armed.reported_in = self;
      }
    } else {
      if (const size_t at = g_late_count++; at < kMaxLateThreads) g_late_threads[at] = thread;
      WaitForCrashingThread();
    }
  }
  // Queues the signal again for the previous handler. It stays blocked until this handler returns,
  // so it arrives at the original instruction. raise() would lose the fault address, both for the
  // next handler and in the core file.
  sigaction(number, &g_armed.previous[number], nullptr);
  if (syscall(SYS_rt_tgsigqueueinfo, self, thread.id, number, info) != 0) {
    syscall(SYS_tgkill, self, thread.id, number);
  }
  errno = errno_before;
}

}  // namespace treefall::agent
