#pragma once

#include <csignal>
#include <string>
#include <vector>

#include "agent/inspect/modules.h"
#include "agent/inspect/unwind.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// Such as "SIGSEGV".
std::string SignalName(int number);

struct ExplainedSignal {
  v1::Signal signal;
  std::string message;
};

// `frames` are those of the thread that got the signal. Where a handler such as faulthandler's has
// raised it again, it takes that handler's frames off, and explains the first one.
ExplainedSignal ExplainSignal(const siginfo_t& info, Target& target, Modules& modules,
                              std::vector<MachineFrame>& frames);

}  // namespace treefall::inspect
