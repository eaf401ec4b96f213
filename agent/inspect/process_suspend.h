// Suspends the threads of another process with ptrace.
#pragma once

#include <sys/types.h>

#include <map>

#include "agent/inspect/target.h"

namespace treefall::inspect {

// Keeps a process suspended for the lifetime of this object. No signal is sent or lost. If the
// inspector is killed, the kernel resumes the threads.
class ScopedProcessSuspend {
 public:
  // Fills in `target.threads`, with the registers of each thread that stopped. For the others it
  // adds a gap that gives the reason. The thread `skipped` is left running.
  explicit ScopedProcessSuspend(Target& target, pid_t skipped = 0);
  ScopedProcessSuspend(const ScopedProcessSuspend&) = delete;
  ScopedProcessSuspend& operator=(const ScopedProcessSuspend&) = delete;
  ~ScopedProcessSuspend();

 private:
  struct Tracee {
    bool is_stopped = false;
    int signal = 0;  // The signal that was about to be delivered, which detaching must pass on.
  };

  bool SeizeNew(pid_t pid, pid_t skipped);
  void AwaitStops();

  std::map<pid_t, Tracee> tracees_;
  int error_ = 0;  // The errno with which tracing was refused, or 0.
};

}  // namespace treefall::inspect
