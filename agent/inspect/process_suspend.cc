
#include "agent/inspect/process_suspend.h"

#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstring>
#include <thread>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "agent/inspect/proc.h"
#include "agent/spool/system.h"

namespace treefall::inspect {
namespace {

// A thread in uninterruptible sleep does not stop until the sleep ends.
constexpr std::chrono::seconds kStopTimeout(1);
// Threads that are still running may start new ones, so the list is read repeatedly.
constexpr int kMaxSeizeRounds = 20;

// A seccomp filter such as systemd's may kill a process that calls ptrace, so a child tries first.
bool IsFatalToTrace() {
  if (prctl(PR_GET_SECCOMP) <= 0) return false;
  const pid_t child = fork();
  if (child == 0) {
    prctl(PR_SET_DUMPABLE, 0);
    ptrace(PTRACE_SEIZE, -1, nullptr, nullptr);
    _exit(0);
  }
  int status = 0;
  return child > 0 && waitpid(child, &status, 0) == child && WIFSIGNALED(status);
}

std::optional<Registers> RegistersOf(pid_t thread) {
  user_regs_struct registers{};
  iovec buffer{&registers, sizeof registers};
  if (ptrace(PTRACE_GETREGSET, thread, NT_PRSTATUS, &buffer) != 0) return std::nullopt;
  if (buffer.iov_len != sizeof registers) return std::nullopt;
  Registers all = Registers::Of(registers);
  agent::FloatRegisters floats{};
  buffer = {&floats, sizeof floats};
  if (ptrace(PTRACE_GETREGSET, thread, NT_PRFPREG, &buffer) == 0) all.SetVectors(floats);
  return all;
}

std::string WhyRefused(pid_t pid, int error) {
  const std::string tracer = StatusField(pid, "TracerPid");
  if (!tracer.empty() && tracer != "0") return absl::StrCat("process ", tracer, " is tracing it");
  return absl::StrCat("ptrace is denied (", std::strerror(error), ")");
}

}  // namespace

ScopedProcessSuspend::ScopedProcessSuspend(Target& target, pid_t skipped) {
  if (IsFatalToTrace()) error_ = EPERM;
  for (int round = 0; round < kMaxSeizeRounds && error_ == 0 && SeizeNew(target.pid, skipped);
       ++round) {
    AwaitStops();
  }
  if (error_ != 0) {
    target.gaps.push_back(absl::StrCat(WhyRefused(target.pid, error_), ", so ",
                                       skipped != 0 ? "other threads" : "threads",
                                       " have no native frames, and ran on while they were read"));
  }
  if (!std::ranges::all_of(tracees_, [&](const auto& each) {
        return std::ranges::count(target.threads, each.first, &ThreadState::id) > 0;
      })) {
    target.threads = ListThreads(target.pid);
  }
  for (ThreadState& thread : target.threads) {
    const auto tracee = tracees_.find(thread.id);
    if (tracee == tracees_.end()) continue;
    if (tracee->second.is_stopped) {
      thread.registers = RegistersOf(thread.id);
    } else {
      target.gaps.push_back(absl::StrCat("thread ", thread.id, " is waiting in the kernel and did ",
                                         "not stop, so it has no native frames"));
    }
  }
  target.memory.ClearCache();
}

ScopedProcessSuspend::~ScopedProcessSuspend() {
  // A thread that never stopped cannot be detached. It is released when the inspector exits.
  for (const auto& [thread, tracee] : tracees_) {
    ptrace(PTRACE_DETACH, thread, nullptr, static_cast<long>(tracee.signal));
  }
}

bool ScopedProcessSuspend::SeizeNew(pid_t pid, pid_t skipped) {
  bool any = false;
  for (const std::string& name : spool::ListFolder(absl::StrCat("/proc/", pid, "/task"))) {
    pid_t thread = 0;
    if (!absl::SimpleAtoi(name, &thread) || thread == skipped || tracees_.contains(thread))
      continue;
    if (ptrace(PTRACE_SEIZE, thread, nullptr, nullptr) == 0) {
      ptrace(PTRACE_INTERRUPT, thread, nullptr, nullptr);
      tracees_[thread] = {};
      any = true;
    } else if (const int error = errno; error != ESRCH) {
      // ptrace also refuses a thread that has exited, which is not an error here.
      if (!HasEnded(thread)) error_ = error;
    }
  }
  return any;
}

void ScopedProcessSuspend::AwaitStops() {
  const auto deadline = std::chrono::steady_clock::now() + kStopTimeout;
  for (auto each = tracees_.begin(); each != tracees_.end();) {
    auto& [thread, tracee] = *each;
    siginfo_t info{};
    // WNOWAIT leaves the thread's signal with the kernel, so it survives if the inspector is
    // killed.
    const bool is_gone =
        !tracee.is_stopped &&
        waitid(P_PID, thread, &info, WSTOPPED | WEXITED | WNOHANG | WNOWAIT | __WALL) != 0;
    if (is_gone || (info.si_pid != 0 && info.si_code != CLD_TRAPPED)) {
      waitpid(thread, nullptr, WNOHANG | __WALL);
      each = tracees_.erase(each);
      continue;
    }
    if (info.si_pid != 0) tracee = {true, info.si_status >> 8 == 0 ? info.si_status : 0};
    if (tracee.is_stopped || std::chrono::steady_clock::now() > deadline) {
      ++each;
    } else {
      std::this_thread::sleep_for(std::chrono::microseconds(20));
    }
  }
}

}  // namespace treefall::inspect
