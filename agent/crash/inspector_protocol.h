// The protocol between a crashed process and its inspector.
//
// The inspector starts with a SOCK_SEQPACKET socket, on which it first receives a CrashRecord. It
// may then send the address of a page. The crashed process replies with that page, or with a single
// byte if the page is unreadable, so the inspector needs no permission to read the process. When
// the inspector exits, the crashed process continues to die.
#pragma once

#include <sys/types.h>

#include <csignal>
#include <cstddef>
#include <cstdint>

namespace treefall::agent {

inline constexpr int kChannelFd = 3;
// The crashed process's /proc/self/maps, which another process may not be allowed to open.
inline constexpr int kMapsFd = 4;
inline constexpr size_t kPageBytes = 4096;

// A thread that is in the handler.
struct CrashedThread {
  uint64_t id;
  uint64_t thread_pointer;
  uint64_t context;  // The address of its ucontext_t.
};

inline constexpr size_t kMaxLateThreads = 64;

struct CrashRecord {
  siginfo_t signal;
  pid_t pid;
  CrashedThread thread;
  // The address of an array of kMaxLateThreads threads that crashed later. Unused entries are zero.
  uint64_t late_threads;
};

}  // namespace treefall::agent
