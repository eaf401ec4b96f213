// What passes between a crashed process and its inspector.
//
// The inspector starts with a socket of packets, on which it first gets a CrashRecord. It may then
// send the address of a page, and is answered with that page, or with one byte if it cannot be
// read. So it needs no permission to read the process. Its exit lets the process go on to die.
#pragma once

#include <sys/types.h>

#include <csignal>
#include <cstddef>
#include <cstdint>

namespace treefall::agent {

inline constexpr int kChannelFd = 3;
// The process's /proc/self/maps, which another may not be allowed to open.
inline constexpr int kMapsFd = 4;
inline constexpr size_t kPageBytes = 4096;

// A thread that is in the handler.
struct CrashedThread {
  uint64_t id;
  uint64_t thread_pointer;
  uint64_t context;  // The address of its ucontext_t.
};

inline constexpr size_t kMostLateThreads = 64;

struct CrashRecord {
  siginfo_t signal;
  pid_t pid;
  CrashedThread thread;
  // The address of kMostLateThreads more, which crashed after it. Unused ones are zero.
  uint64_t late_threads;
};

}  // namespace treefall::agent
