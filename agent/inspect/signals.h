// Describes a fatal signal in words, such as "stack overflow at 0x7ffd1000".
#pragma once

#include <csignal>
#include <string>
#include <vector>

#include "agent/inspect/modules.h"
#include "agent/inspect/unwind.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// For example, "SIGSEGV".
std::string SignalName(int number);

struct ExplainedSignal {
  v1::Signal signal;
  std::string message;
  bool is_from_outside = false;  // Another process sent it.
};

// `frames` is the stack of the thread that received the signal. If a handler such as faulthandler
// raised the signal again, its frames are removed and the original signal is explained.
ExplainedSignal ExplainSignal(const siginfo_t& info, Target& target, Modules& modules,
                              std::vector<NativeFrame>& frames);

}  // namespace treefall::inspect
