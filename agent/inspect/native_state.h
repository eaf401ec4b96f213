// Reads the variables of native frames, and the state of the processor in a thread that crashed.
#pragma once

#include <map>
#include <string>
#include <utility>
#include <vector>

#include "agent/core/encoder.h"
#include "agent/inspect/variable_memory.h"
#include "common/in_app/in_app.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// Returns the part of the stack that starts at each frame whose variables a report shows, and sets
// `needs_variables` in those frames' modules.
std::vector<NativeStack> FramesWithLocals(NativeStack stack, Modules& modules, InAppRule& rule);

// For each frame, the names and values in its function, and then in each call inlined there.
using NativeLocals =
    std::map<const NativeFrame*, std::vector<std::vector<std::pair<std::string, std::string>>>>;

// `frames` come from FramesWithLocals. The earlier ones go first if there are too many variables.
// Secrets are masked by name and added to `rules.known`, and the caller must sanitize each value.
// This and ReadCpuState need the frames' symbols, so call them after the target's pause.
NativeLocals ReadNativeLocals(const std::vector<NativeStack>& frames,
                              const variables::MemoryReader& memory, Modules& modules,
                              agent::TextRules& rules);

v1::CpuState ReadCpuState(NativeStack stack, const v1::Signal& signal,
                          const variables::MemoryReader& memory, Modules& modules);

}  // namespace treefall::inspect
