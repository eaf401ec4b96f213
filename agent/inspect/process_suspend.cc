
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

// A thread in an uninterruptible wait does not stop until that ends.
constexpr std::chrono::seconds kPatience(1);
// Threads that run may start more.
constexpr int kMostRounds = 20;

// A seccomp filter may kill its caller, as systemd's do, so a child goes first.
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
  return Registers::Of(registers);
}

std::string WhyRefused(pid_t pid, int error) {
  const std::string tracer = StatusOf(pid, "TracerPid");
  if (!tracer.empty() && tracer != "0") return absl::StrCat("process ", tracer, " is tracing it");
  return absl::StrCat("ptrace is denied (", std::strerror(error), ")");
}

}  // namespace

Freeze::Freeze(Target& target, pid_t spared) {
  if (IsFatalToTrace()) refusal_ = EPERM;
  for (int round = 0; round < kMostRounds && refusal_ == 0 && SeizeNew(target.pid, spared);
       ++round) {
    AwaitStops();
  }
  if (refusal_ != 0) {
    target.gaps.push_back(absl::StrCat(WhyRefused(target.pid, refusal_), ", so ",
                                       spared != 0 ? "other threads" : "threads",
                                       " have no native frames, and ran on while they were read"));
  }
  if (!std::ranges::all_of(held_, [&](const auto& each) {
        return std::ranges::count(target.threads, each.first, &ThreadState::id) > 0;
      })) {
    target.threads = ListThreads(target.pid);
  }
  for (ThreadState& thread : target.threads) {
    const auto held = held_.find(thread.id);
    if (held == held_.end()) continue;
    if (held->second.is_stopped) {
      thread.registers = RegistersOf(thread.id);
    } else {
      target.gaps.push_back(absl::StrCat("thread ", thread.id, " is waiting in the kernel and did ",
                                         "not stop, so it has no native frames"));
    }
  }
  target.memory.Forget();
}

Freeze::~Freeze() {
  // One that has not stopped cannot be let go. This process's end does that.
  for (const auto& [thread, held] : held_) {
    ptrace(PTRACE_DETACH, thread, nullptr, static_cast<long>(held.signal));
  }
}

bool Freeze::SeizeNew(pid_t pid, pid_t spared) {
  bool any = false;
  for (const std::string& name : spool::ListFolder(absl::StrCat("/proc/", pid, "/task"))) {
    pid_t thread = 0;
    if (!absl::SimpleAtoi(name, &thread) || thread == spared || held_.contains(thread)) continue;
    if (ptrace(PTRACE_SEIZE, thread, nullptr, nullptr) == 0) {
      ptrace(PTRACE_INTERRUPT, thread, nullptr, nullptr);
      held_[thread] = {};
      any = true;
    } else if (const int error = errno; error != ESRCH) {
      // A thread that has ended is refused too.
      const std::string state = StatusOf(thread, "State");
      if (!state.empty() && state[0] != 'Z' && state[0] != 'X') refusal_ = error;
    }
  }
  return any;
}

void Freeze::AwaitStops() {
  const auto deadline = std::chrono::steady_clock::now() + kPatience;
  for (auto each = held_.begin(); each != held_.end();) {
    auto& [thread, held] = *each;
    siginfo_t info{};
    // With WNOWAIT the kernel keeps the thread's signal, for the case that this process is killed.
    const bool is_gone =
        !held.is_stopped &&
        waitid(P_PID, thread, &info, WSTOPPED | WEXITED | WNOHANG | WNOWAIT | __WALL) != 0;
    if (is_gone || (info.si_pid != 0 && info.si_code != CLD_TRAPPED)) {
      waitpid(thread, nullptr, WNOHANG | __WALL);
      each = held_.erase(each);
      continue;
    }
    if (info.si_pid != 0) held = {true, info.si_status >> 8 == 0 ? info.si_status : 0};
    if (held.is_stopped || std::chrono::steady_clock::now() > deadline) {
      ++each;
    } else {
      std::this_thread::sleep_for(std::chrono::microseconds(20));
    }
  }
}

}  // namespace treefall::inspect
