// Names the null pointer behind a fault, by following the faulting instruction's register back
// through its basic block to a variable.
#pragma once

#include <cstdint>
#include <string>

#include "agent/inspect/variables/frame.h"

namespace treefall::variables {

// Returns an expression such as "order->next", or "" unless it is certain. Either the frame's
// instruction faulted at `fault_address`, or the frame has just called that address.
std::string NullPointerIn(const Frame& frame, uint64_t fault_address);

}  // namespace treefall::variables
