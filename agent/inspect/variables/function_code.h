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

// Returns the basic block of the frame's current instruction, up to and including that one.
const std::vector<Instruction>& BlockOf(const Frame& frame);

// Recovers a register that the frame's call may have changed, if the code copied it to or from one
// that the callee preserves. Returns its low bytes, or none.
std::string RegisterBeforeCall(const Frame& frame, uint64_t number);

// Returns base + index * scale + offset, with the registers that the frame has now.
std::optional<uint64_t> SumOf(const Operand& operand, const Frame& frame);

// Whether the call that `caller` is making names `function`, directly or through the linker's stub.
bool CallsDirectly(const Frame& caller, uint64_t function);

}  // namespace treefall::variables
