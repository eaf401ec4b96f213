// The notices that the processes under `treefall run` send to it, so that it can report each death
// exactly once. A notice is a datagram to an abstract socket, which needs no open descriptor, and
// still works after setuid or chroot.
#pragma once

#include <sys/socket.h>
#include <sys/types.h>
#include <sys/un.h>

#include <cstddef>

namespace treefall::agent {

// The variable holds two random words of kRunWordBytes each: the socket's name, which any user of
// the host can see, and then the password that each notice must have.
inline constexpr char kRunMarkVariable[] = "TREEFALL_RUN_MARK";
inline constexpr size_t kRunWordBytes = 16;

struct RunNotice {
  enum Kind {
    // The sender has reaped its child `pid`, which died of `signal`. `pid` is 0 if libc reaped the
    // child itself, as system() does. This is the only kind that gets no answer.
    kDied,
    // The sender is about to send `signal` to `pid`. A negative `pid` is a process group.
    kKilling,
    // The sender is about to report that `pid` dies of `signal`. The answer is whether it should.
    kClaim,
    // A crash of `pid` needs no report from `treefall run`.
    kExempt,
    // The sender may claim the deaths of its children, some seconds after it has reaped them.
    kWillClaim,
    // The sender has asked for SIGKILL when the thread that forked it ends.
    kDiesWithParent,
  };

  Kind kind;
  pid_t pid;
  int signal;
  pid_t parent;
  pid_t group;
  // For kClaim: the process sent the signal to itself, and not by abort().
  bool is_raised;
  // For kDied: the process has called MarkDeathAsReported.
  bool is_reported;
  // For kDied: a SIGKILL is no failure here, unless it came from a lack of memory.
  bool expects_kill;
  char program[16];  // As in /proc/PID/comm. Empty if it is not known.
  // These two are filled in by SendRunNotice.
  pid_t sender;
  char password[kRunWordBytes];
};

// The first call reads the environment. After it, everything here is async-signal-safe, and leaves
// errno unchanged.
bool IsUnderRun();

// Returns the answer, or true if none came within a few seconds.
bool SendRunNotice(RunNotice notice);

// For this process, when it has reported why it aborts, or is set not to report signals.
void ExemptFromRunReports();

// For a process whose death has been reported. In other namespaces than `treefall run`, a claim
// gets lost or has another pid, so this leaves a mark that the parent can read after the death.
void MarkDeathAsReported();

// Makes the notice for a child that has not been reaped yet.
RunNotice NoticeOfDeath(pid_t child, int signal);

// Stores the socket's address, given the variable's value, and returns the address's size.
socklen_t RunSocketAddress(const char* value, sockaddr_un& address);

}  // namespace treefall::agent
