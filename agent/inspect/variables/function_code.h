// Answers questions about a frame from its machine code.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "agent/inspect/variables/frame.h"
#include "agent/inspect/variables/instructions.h"

namespace treefall::variables {

// Returns the instructions of the frame's function. A huge function gives only its first ones.
std::vector<Instruction> CodeOf(const Frame& frame);

// Returns base + index * scale + offset, with the registers that the frame has now.
std::optional<uint64_t> SumOf(const Operand& operand, const Frame& frame);

// Whether the call that `caller` is making names `function`, directly or through the linker's stub.
bool CallsDirectly(const Frame& caller, uint64_t function);

}  // namespace treefall::variables
