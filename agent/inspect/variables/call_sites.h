// Finds the DWARF description of the call that made a frame, which has the arguments' values.
#pragma once

#include "agent/inspect/variables/frame.h"

namespace treefall::variables {

// Returns the call site at which `caller` is waiting, or null.
Die CallSiteOf(const Frame& caller);

// Whether a chain of tail calls may lead from `function` back to itself. Its frame might then have
// other arguments than those that its caller passed.
bool MayTailCallItself(const Die& function);

}  // namespace treefall::variables
