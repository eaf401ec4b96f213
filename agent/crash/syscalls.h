// Helpers that only make system calls. They are async-signal-safe and leave errno alone.
#pragma once

#include <poll.h>
#include <sched.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <algorithm>
#include <cerrno>
#include <ctime>

#include "agent/crash/architecture_signals.h"

// glibc's own name for clone, which sanitizers do not intercept.
// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" int __clone(int (*function)(void*), void* stack, int flags, void* argument, ...);

namespace treefall::agent {

template <typename... Arguments>
long Syscall(long number, Arguments... arguments) {
  return RawSyscall(number, (long)arguments...);  // The cast takes both numbers and pointers.
}

inline pid_t ProcessId() { return static_cast<pid_t>(Syscall(SYS_getpid)); }

inline int64_t ClockMillis(clockid_t clock = CLOCK_MONOTONIC) {
  timespec now{};
  Syscall(SYS_clock_gettime, clock, &now);
  return now.tv_sec * 1000 + now.tv_nsec / 1'000'000;
}

// Waits until `fd` is readable or closed. Returns false after `millis`, or if a signal came.
inline bool AwaitInput(long fd, int64_t millis) {
  pollfd waiting{.fd = static_cast<int>(fd), .events = POLLIN};
  timespec time{millis / 1000, millis % 1000 * 1'000'000};
  return Syscall(SYS_ppoll, &waiting, 1, &time, nullptr, 0) > 0;
}

inline void SleepMillis(int64_t millis) { AwaitInput(-1, millis); }

inline void CloseDescriptorsFrom(unsigned first) {
  if (Syscall(SYS_close_range, first, ~0U, 0) == 0) return;
  rlimit limit{};  // Linux before 5.9 has no close_range.
  Syscall(SYS_prlimit64, 0, RLIMIT_NOFILE, nullptr, &limit);
  for (rlim_t fd = first; fd < std::min<rlim_t>(limit.rlim_cur, 1 << 20); ++fd)
    Syscall(SYS_close, fd);
}

// A signal's bit in the kernel's form of a signal mask.
constexpr uint64_t MaskOf(int number) { return uint64_t{1} << (number - 1); }

class ScopedBlockSignals {
 public:
  ScopedBlockSignals() {
    const uint64_t all = ~uint64_t{0};
    Syscall(SYS_rt_sigprocmask, SIG_SETMASK, &all, &before_, sizeof all);
  }
  ScopedBlockSignals(const ScopedBlockSignals&) = delete;
  ScopedBlockSignals& operator=(const ScopedBlockSignals&) = delete;
  ~ScopedBlockSignals() {
    Syscall(SYS_rt_sigprocmask, SIG_SETMASK, &before_, nullptr, sizeof before_);
  }

 private:
  uint64_t before_ = 0;
};

inline void Reap(pid_t child) {
  while (child > 0 && Syscall(SYS_wait4, child, nullptr, __WALL, nullptr) == -EINTR) continue;
}

// The stack of a child process that shares this process's memory. One child may use it at a time.
class ChildStack {
 public:
  // Returns the child's pid, or -1. The child starts with every signal blocked. Unless `flags`
  // names an exit signal, its exit sends no SIGCHLD, and the program's calls of wait() do not see
  // it.
  pid_t Start(int (*function)(void*), void* argument, int flags = 0) {
    const ScopedBlockSignals blocked;
    return __clone(function, bytes_ + sizeof bytes_, CLONE_VM | flags, argument);
  }

  // Starts the child, and waits until it has exited. With CLONE_VFORK, ptrace could not stop the
  // wait.
  void Run(int (*function)(void*), void* argument) { Reap(Start(function, argument)); }

 private:
  alignas(16) char bytes_[32 << 10];
};

}  // namespace treefall::agent
