// Part of the preloaded library. Only a process's parent learns how it died, so this file
// interposes the functions that reap and kill processes, and tells `treefall run` about both.
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "agent/crash/faults.h"
#include "agent/crash/next.h"
#include "agent/crash/run_notice.h"

namespace treefall::agent {
namespace {

constinit NextDefinition<pid_t(pid_t, int*, int, rusage*)> g_wait4("wait4");
constinit NextDefinition<int(idtype_t, id_t, siginfo_t*, int)> g_waitid("waitid");
constinit NextDefinition<int(pid_t, int)> g_kill("kill");
constinit NextDefinition<int(int)> g_raise("raise");
constinit NextDefinition<int(const char*)> g_system("system");
constinit NextDefinition<int(FILE*)> g_pclose("pclose");

std::atomic<int> g_reported_child_signal;  // That of the last child whose own agent reported it.

[[gnu::constructor]] void PrepareForSignalHandlers() {
  IsUnderRun();
  g_wait4.get();
  g_waitid.get();
  g_kill.get();
  g_raise.get();
}

// Calls `reap` for the child that `info` describes, and sends a notice if a signal ended the child.
// Returns false if another thread reaped the child first.
template <typename Reap>
bool ReapAndNotify(const siginfo_t& info, const Reap& reap) {
  // A debugger also waits for single threads, whose ids tgkill does not take for a process's.
  const bool was_killed = (info.si_code == CLD_KILLED || info.si_code == CLD_DUMPED) &&
                          (syscall(SYS_tgkill, info.si_pid, info.si_pid, 0) == 0 || errno != ESRCH);
  const RunNotice notice = was_killed ? NoticeOfDeath(info.si_pid, info.si_status) : RunNotice{};
  if (!reap(info.si_pid)) return false;
  if (!was_killed) return true;
  if (notice.is_reported) g_reported_child_signal = notice.signal;
  AwaitFaultWatcher(notice.pid);
  SendRunNotice(notice);
  return true;
}

// The name of a child is gone once it is reaped. So each wait first finds a child with WNOWAIT, and
// then reaps that child.
pid_t WaitForChild(pid_t pid, int* status, int options, rusage* usage) {
  const idtype_t type = pid == -1 ? P_ALL : pid > 0 ? P_PID : P_PGID;
  const id_t id = pid == 0 ? getpgrp() : pid > 0 ? pid : 0U - pid;
  const int errno_before = errno;
  while (IsUnderRun() && (options & (WEXITED | WNOWAIT)) == 0) {
    siginfo_t info{};
    if (g_waitid.get()(type, id, &info, options | WEXITED | WNOWAIT) != 0) {
      if (errno == EINTR) return -1;
      break;
    }
    pid_t reaped = 0;
    const auto reap = [&](pid_t child) {
      reaped = g_wait4.get()(child, status, options | WNOHANG, usage);
      return reaped > 0 || (reaped < 0 && errno != ECHILD);
    };
    if (info.si_pid != 0 && !ReapAndNotify(info, reap)) continue;
    if (reaped >= 0) errno = errno_before;
    return reaped;
  }
  errno = errno_before;
  return g_wait4.get()(pid, status, options, usage);
}

int WaitForChild(idtype_t type, id_t id, siginfo_t* given, int options) {
  if (!IsUnderRun() || (options & WNOWAIT) != 0) return g_waitid.get()(type, id, given, options);
  siginfo_t unwanted{};
  siginfo_t* info = given != nullptr ? given : &unwanted;
  const auto reap = [&](pid_t child) {
    return g_waitid.get()(P_PID, child, info, options | WNOHANG) == 0 && info->si_pid != 0;
  };
  while (g_waitid.get()(type, id, info, options | WNOWAIT) == 0) {
    if (info->si_pid == 0 || ReapAndNotify(*info, reap)) return 0;
  }
  return -1;
}

// For a command that libc reaped, whose pid it does not give. Returns `status`.
int NotifyOfCommand(int status, const char* command) {
  if (status == -1 || !WIFSIGNALED(status)) return status;
  RunNotice notice{RunNotice::kDied, 0, WTERMSIG(status), getpid()};
  size_t size = 0;
  for (command += std::strspn(command, " "); *command > ' '; ++command) {
    if (size + 1 < sizeof notice.program) notice.program[size++] = *command;
    if (*command == '/') size = 0;
  }
  notice.program[size] = '\0';
  SendRunNotice(notice);
  return status;
}

int Kill(pid_t pid, int signal) {
  const bool is_other = pid > 0 && pid != getpid();
  if ((signal == SIGKILL || (signal == SIGABRT && is_other)) && IsUnderRun() &&
      syscall(SYS_kill, pid, 0) == 0) {
    SendRunNotice({RunNotice::kKilling, pid == 0 ? -getpgrp() : pid, signal});
  }
  // A wrapper such as `unshare` passes its child's signal on, from where no notice reaches `run`.
  if (signal != 0 && signal == g_reported_child_signal && pid == getpid()) MarkDeathAsReported();
  return g_kill.get()(pid, signal);
}

}  // namespace
}  // namespace treefall::agent

using namespace treefall::agent;

#pragma GCC visibility push(default)
extern "C" {

pid_t wait(int* status) { return WaitForChild(-1, status, 0, nullptr); }

pid_t waitpid(pid_t pid, int* status, int options) {
  return WaitForChild(pid, status, options, nullptr);
}

pid_t wait3(int* status, int options, rusage* usage) noexcept {
  return WaitForChild(-1, status, options, usage);
}

pid_t wait4(pid_t pid, int* status, int options, rusage* usage) noexcept {
  return WaitForChild(pid, status, options, usage);
}

int waitid(idtype_t type, id_t id, siginfo_t* info, int options) {
  return WaitForChild(type, id, info, options);
}

int system(const char* command) {
  const int status = g_system.get()(command);
  return command != nullptr ? NotifyOfCommand(status, command) : status;
}

int pclose(FILE* stream) { return NotifyOfCommand(g_pclose.get()(stream), ""); }

int kill(pid_t pid, int signal) noexcept { return Kill(pid, signal); }

int killpg(pid_t group, int signal) noexcept {
  if (group >= 0) return Kill(-group, signal);
  errno = EINVAL;
  return -1;
}

int raise(int signal) noexcept {
  if (signal == SIGKILL) SendRunNotice({RunNotice::kKilling, getpid(), signal});
  return g_raise.get()(signal);
}
}
#pragma GCC visibility pop
