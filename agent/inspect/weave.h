#pragma once

#include <vector>

#include "absl/functional/function_ref.h"
#include "agent/inspect/python_frames.h"
#include "agent/inspect/unwind.h"

namespace treefall::inspect {

// Exactly one of the two.
struct WovenFrame {
  const MachineFrame* machine = nullptr;
  const PythonFrame* python = nullptr;
};

// One thread's frames in the order of their calls, outermost first: each run of Python frames
// follows the call of the evaluator that runs it. Runs that have no place there come first.
std::vector<WovenFrame> Weave(const std::vector<MachineFrame>& machine,
                              const std::vector<PythonRun>& runs,
                              absl::FunctionRef<bool(const MachineFrame&)> is_evaluator);

}  // namespace treefall::inspect
