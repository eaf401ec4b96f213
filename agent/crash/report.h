// Has an inspector report this process. The heap may be corrupt and any lock may be held, so all of
// this is async-signal-safe: it uses only system calls and lock-free atomics.
#pragma once

#include <sys/types.h>

#include <atomic>

#include "agent/crash/inspector_protocol.h"

namespace treefall::agent {

// Never freed, since a handler on another thread may be reading it.
struct InspectorCommand {
  char* program;
  char** environment;
};

struct Armed {
  std::atomic<InspectorCommand*> command;  // Null if nothing is to be reported.
  std::atomic<char*> tags;
  // The Unix time and the seccomp mode at the first call of Arm.
  int64_t start_millis;
  long seccomp_mode;
  // The process that owns this memory. A child of vfork has another pid, and must change nothing.
  std::atomic<pid_t> pid;
  // The process that is making a report. This is a pid rather than a flag because a forked child
  // inherits its parent's value.
  std::atomic<pid_t> reporting_in;
};

extern Armed g_armed;

// The subject of a report.
struct Incident {
  siginfo_t signal;
  CrashedThread thread;
  const char* mechanism = "signal";
};

// Describes the calling thread. `context` must outlive the result.
CrashedThread CallingThread(const ucontext_t& context);

// Makes a report of something that the process may survive, and waits until it is spooled.
void Report(const Incident& incident);

// Like Report, but only the first call in a process reports. A later one waits for that report.
void ReportDeath(const Incident& incident);

// Like ReportDeath, for a child that still has the memory of the ended process `pid`.
void ReportEndedProcess(pid_t pid, const Incident& incident);

// If another thread has crashed, waits for its signal to end the process. Otherwise does nothing.
void WaitForCrashingThread();

// Starts an inspector that waits for a crash of this process or its forks, and exits after them.
// Call it before the process gives up the user or the root folder that an inspector needs.
void StartStandbyInspector();

}  // namespace treefall::agent
