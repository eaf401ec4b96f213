#include "agent/crash/report.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <charconv>
#include <cstring>

#include "agent/crash/run_notice.h"
#include "agent/crash/syscalls.h"

namespace treefall::agent {

constinit Armed g_armed{};  // constinit, because Arm may run before this file's constructors.

namespace {

constexpr int kReportTimeoutMillis = 15'000;
// How long to wait, after the report, for the reporting thread's signal to be delivered.
constexpr int kSignalDeliveryMillis = 500;

// The process that has begun to report its death, and the one that has finished.
std::atomic<pid_t> g_dying, g_death_reported;
CrashedThread g_late_threads[kMaxLateThreads];
std::atomic<size_t> g_late_count;
std::atomic<bool> g_was_inspected;  // Whether an inspector ran for the last report.
ChildStack g_server_stack, g_exec_stack;

struct Standby {
  const InspectorCommand* command;  // Null if none was started.
  sockaddr_un address;
  socklen_t address_size;
  StandbyKey key;
} g_standby;

// Gives one thread at a time the use of the stacks above.
class ScopedReportLock {
 public:
  ScopedReportLock() {
    const pid_t self = ProcessId();
    while (g_armed.reporting_in.exchange(self) == self) SleepMillis(10);
  }
  ScopedReportLock(const ScopedReportLock&) = delete;
  ScopedReportLock& operator=(const ScopedReportLock&) = delete;
  ~ScopedReportLock() { g_armed.reporting_in = 0; }

 private:
  const ScopedBlockSignals blocked_;
};

// Leaves a child only /dev/null, so that the next descriptor it opens is kChannelFd.
void ResetDescriptors() {
  CloseDescriptorsFrom(0);
  for (int fd = 0; fd < kChannelFd; ++fd) {
    if (Syscall(SYS_openat, AT_FDCWD, "/dev/null", O_RDWR) < 0) Syscall(SYS_eventfd2, 0, 0);
  }
}

pid_t ExecuteInspector(const InspectorCommand& command, const char* mode,
                       const char* argument = nullptr) {
  struct Exec {
    const char* arguments[4];
    char** environment;
  } exec{{command.program, mode, argument}, command.environment};
  const auto run = [](void* data) {
    const Exec& exec = *static_cast<Exec*>(data);
    Syscall(SYS_execve, exec.arguments[0], exec.arguments, exec.environment);
    return 127;
  };
  return g_exec_stack.Start(run, &exec, CLONE_VFORK | SIGCHLD);
}

bool SendBytes(long channel, uint64_t address, size_t size) {
  return Syscall(SYS_sendto, channel, address, size, MSG_NOSIGNAL | MSG_DONTWAIT, nullptr, 0) > 0;
}

void SendRecord(long channel, CrashRecord& record) {
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int))] = {};
  const auto maps = static_cast<int>(Syscall(SYS_openat, AT_FDCWD, "/proc/self/maps", O_RDONLY));
  *reinterpret_cast<cmsghdr*>(control) = {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS};
  *reinterpret_cast<int*>(control + CMSG_LEN(0)) = maps;
  iovec bytes{&record, sizeof record};
  const msghdr message{.msg_iov = &bytes,
                       .msg_iovlen = 1,
                       .msg_control = control,
                       .msg_controllen = maps >= 0 ? sizeof control : 0};
  Syscall(SYS_sendmsg, channel, &message, MSG_NOSIGNAL);
}

// Sends the record and answers requests for pages. Returns false if the inspector never ran.
bool ServePages(long channel, CrashRecord& record) {
  SendRecord(channel, record);
  const int64_t deadline = ClockMillis() + kReportTimeoutMillis;
  bool was_asked = false;
  for (int64_t left = kReportTimeoutMillis; left > 0; left = deadline - ClockMillis()) {
    if (!AwaitInput(channel, left)) continue;
    uint64_t page = 0;
    if (Syscall(SYS_read, channel, &page, sizeof page) != sizeof page) return was_asked;
    was_asked = true;
    // sendto fails on a bad address, whereas reading the page here would fault.
    if (!SendBytes(channel, page, kPageBytes))
      SendBytes(channel, reinterpret_cast<uint64_t>(""), 1);
  }
  return true;
}

bool ServeNewInspector(const InspectorCommand& command, CrashRecord& record) {
  ResetDescriptors();
  int ends[2];
  if (Syscall(SYS_socketpair, AF_UNIX, SOCK_SEQPACKET, 0, ends) != 0) return false;
  Syscall(SYS_fcntl, ends[1], F_SETFD, FD_CLOEXEC);
  const pid_t inspector = ExecuteInspector(command, "crash");
  Syscall(SYS_close, ends[0]);
  const bool has_run = ServePages(ends[1], record);
  if (inspector > 0 && AwaitInput(ends[1], 0)) Reap(inspector);
  return has_run;
}

bool ServeStandbyInspector(CrashRecord& record) {
  if (g_standby.command == nullptr) return false;
  ResetDescriptors();
  const long channel = Syscall(SYS_socket, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0);
  // If the standby inspector is gone, any user may have taken its address.
  ucred peer{};
  socklen_t size = sizeof peer;
  record.key = g_standby.key;
  return Syscall(SYS_connect, channel, &g_standby.address, g_standby.address_size) == 0 &&
         Syscall(SYS_getsockopt, channel, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
         (peer.uid == 0 || peer.uid == Syscall(SYS_geteuid)) && ServePages(channel, record);
}

// Runs in a child of the process, so that the program sees neither a descriptor nor a SIGCHLD.
int RunPageServer(void* data) {
  CrashRecord& record = *static_cast<CrashRecord*>(data);
  const InspectorCommand* command = g_armed.command;
  if (command == nullptr) return 0;
  // A standby inspector has the settings of its start, so after a change it is the second choice.
  const bool is_current = g_standby.command == command;
  g_was_inspected = (is_current && ServeStandbyInspector(record)) ||
                    ServeNewInspector(*command, record) ||
                    (!is_current && ServeStandbyInspector(record));
  return 0;
}

CrashRecord RecordOf(pid_t pid, const Incident& incident) {
  return {incident.signal,
          pid,
          incident.thread,
          reinterpret_cast<uint64_t>(g_late_threads),
          reinterpret_cast<uint64_t>(incident.mechanism),
          reinterpret_cast<uint64_t>(g_armed.tags.load())};
}

// Runs in a child that exits at once, so that the inspector is no child of the program.
int LaunchStandby(void* segment) {
  ResetDescriptors();
  g_standby.address = {AF_UNIX};
  g_standby.address_size = sizeof g_standby.address;
  // Given no name, the kernel picks an unused one in the abstract namespace.
  if (Syscall(SYS_socket, AF_UNIX, SOCK_SEQPACKET, 0) != kChannelFd ||
      Syscall(SYS_bind, kChannelFd, &g_standby.address, sizeof(sa_family_t)) != 0 ||
      Syscall(SYS_getsockname, kChannelFd, &g_standby.address, &g_standby.address_size) != 0 ||
      Syscall(SYS_listen, kChannelFd, SOMAXCONN) != 0) {
    return 1;
  }
  char maps[32] = "/proc/", id[16] = {};
  std::memcpy(std::to_chars(maps + 6, maps + 20, g_armed.pid.load()).ptr, "/maps", 6);
  Syscall(SYS_openat, AT_FDCWD, maps, O_RDONLY);
  std::to_chars(id, id + sizeof id - 1, *static_cast<long*>(segment));
  const InspectorCommand* command = g_armed.command;
  if (command != nullptr && ExecuteInspector(*command, "standby", id) > 0)
    g_standby.command = command;
  return 0;
}

}  // namespace

CrashedThread CallingThread(const ucontext_t& context) {
  return {static_cast<uint64_t>(Syscall(SYS_gettid)), pthread_self(),
          reinterpret_cast<uint64_t>(&context)};
}

void Report(const Incident& incident) {
  if (g_armed.command == nullptr) return;
  const ScopedReportLock lock;
  CrashRecord record = RecordOf(ProcessId(), incident);
  // Yama lets only ancestors trace, unless the process names a tracer, whose descendants may too.
  Syscall(SYS_prctl, PR_SET_PTRACER, record.pid);
  g_server_stack.Run(RunPageServer, &record);
}

void ReportDeath(const Incident& incident) {
  if (g_armed.command == nullptr) return;
  const ScopedBlockSignals blocked;
  const pid_t self = ProcessId();
  if (g_dying.exchange(self) != self) {
    g_was_inspected = false;
    Report(incident);
    if (g_was_inspected) MarkDeathAsReported();
    g_death_reported = self;
  } else {
    if (const size_t at = g_late_count++; at < kMaxLateThreads)
      g_late_threads[at] = incident.thread;
    WaitForCrashingThread();
  }
}

void ReportEndedProcess(pid_t pid, const Incident& incident) {
  if (g_dying == pid) return;
  CrashRecord record = RecordOf(pid, incident);
  record.ended_process_start_millis = g_armed.start_millis;
  g_server_stack.Run(RunPageServer, &record);
}

void WaitForCrashingThread() {
  const pid_t self = ProcessId();
  if (g_dying != self || g_death_reported == self) return;
  const int64_t deadline = ClockMillis() + kReportTimeoutMillis;
  while (g_death_reported != self && ClockMillis() < deadline) SleepMillis(10);
  SleepMillis(kSignalDeliveryMillis);
}

void StartStandbyInspector() {
  // A process that adopts orphans would see the inspector as its own child.
  int is_subreaper = 0;
  Syscall(SYS_prctl, PR_GET_CHILD_SUBREAPER, &is_subreaper);
  if (ProcessId() == 1 || is_subreaper != 0 || g_armed.command == nullptr) return;
  const ScopedReportLock lock;
  if (g_standby.command != nullptr) return;
  // The segment carries the key. It also counts the processes to wait for, with no descriptor: a
  // fork attaches it, and an exec or an exit detaches it.
  long segment = Syscall(SYS_shmget, IPC_PRIVATE, sizeof(StandbyKey), 0600);
  const long key = Syscall(SYS_shmat, segment, nullptr, 0);
  Syscall(SYS_shmctl, segment, IPC_RMID, nullptr);
  if (key < 0 || Syscall(SYS_getrandom, key, sizeof(StandbyKey), 0) != sizeof(StandbyKey)) return;
  g_standby.key = *reinterpret_cast<StandbyKey*>(key);  // NOLINT(performance-no-int-to-ptr)
  g_server_stack.Run(LaunchStandby, &segment);
}

}  // namespace treefall::agent
