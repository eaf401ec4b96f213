// Tracks the fatal signals that the program's own handlers are handling. If a handler returns or
// jumps out, the program has recovered. If the process dies first, that signal is the cause.
// Everything here is async-signal-safe.
#pragma once

#include <sys/types.h>

#include "agent/crash/architecture_signals.h"
#include "agent/crash/report.h"

namespace treefall::agent {

// Records that the calling thread is about to run the program's handler on `frame`.
void BeginFault(const SignalFrame& frame);

// Returns the signal that the calling thread is handling on `context`, with its original registers.
// The result is valid until the fault is ended.
const Incident* FaultOn(const ucontext_t* context);

// Ends the calling thread's innermost fault.
void EndFault();

// Ends the faults whose handlers the calling thread has left, if its stack pointer is `sp`.
void EndFaultsOutside(uintptr_t sp);

// Reports the death of the process. The cause is the outermost fault that is being handled, or else
// `otherwise`. If that is null too, the process is exiting normally, and there is no report.
void ReportFaultOr(const Incident* otherwise);

// A handler can end the process where no agent sees it: by a raw system call, or by a second fault
// while the signal is blocked. So a fault starts the watcher, a child that shares the process's
// memory and reports from that afterwards. It exits after a second without faults. This function
// ends it now.
void StopFaultWatcher();

// A watcher that has exited is a zombie until this call, which otherwise costs only one load.
void ReapIdleFaultWatcher();

// Call this when process `pid` has ended. Returns once its watcher, if any, has made its report.
void AwaitFaultWatcher(pid_t pid);
bool HasFaultWatcher(pid_t pid);

}  // namespace treefall::agent
