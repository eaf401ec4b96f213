// Tells `treefall run` that a crash is already handled, so that it does not report the crash again.
#pragma once

#include <unistd.h>

#include <csignal>

#include "agent/crash/run_notice.h"

namespace treefall::agent {

// For this process, when it has reported why it aborts, or is set not to report signals.
inline void ExemptFromRunReports() {
  SendRunNotice({RunNotice::kExempt, getpid(), SIGABRT, getppid()});
}

}  // namespace treefall::agent
