// The protocol between a crashed process and its inspector.
//
// The inspector talks over a SOCK_SEQPACKET socket to the page server, a child of the crashed
// process that shares its memory. It first receives a CrashRecord, along with a descriptor of
// /proc/self/maps if the server could open that. It may then send the address of a page. The server
// replies with that page, or with a single byte if the page is unreadable, so the inspector needs
// no permission to read the process. When the inspector exits, the crashed process continues to
// die.
#pragma once

#include <sys/types.h>

#include <array>
#include <csignal>
#include <cstddef>
#include <cstdint>

namespace treefall::agent {

// The inspector's socket. A standby inspector listens on it.
inline constexpr int kChannelFd = 3;
// For a standby inspector: /proc/PID/maps, opened while the process still had its privileges.
inline constexpr int kMapsFd = 4;
inline constexpr size_t kPageBytes = 4096;

// Proves to a standby inspector that a record comes from its own process, or from a fork of that.
using StandbyKey = std::array<uint64_t, 2>;

// A thread that is in the handler.
struct CrashedThread {
  uint64_t id;
  uint64_t thread_pointer;
  uint64_t context;  // The address of its ucontext_t.
};

inline constexpr size_t kMaxLateThreads = 64;

struct CrashRecord {
  siginfo_t signal;  // Zero if the report is not of a signal.
  pid_t pid;
  CrashedThread thread;
  // The address of an array of kMaxLateThreads threads that crashed later. Unused entries are zero.
  uint64_t late_threads;
  // The addresses of two C strings: the report's mechanism, and the process's encoded tags.
  uint64_t mechanism;
  uint64_t tags;
  // Nonzero if the process has ended and only its memory is left: the Unix time of its first Arm.
  int64_t ended_process_start_millis;
  StandbyKey key;
};

}  // namespace treefall::agent
