// Lists the arguments and the local variables that a frame's code can see.
#pragma once

#include <string>
#include <vector>

#include "agent/inspect/variables/frame.h"

namespace treefall::variables {

struct Variable {
  std::string name;
  Die die;
};

// Returns one list for the frame's function, and one for each call that is inlined there. `lines`
// has the current line of each, or 0. A list lacks the variables that are shadowed, and those whose
// declarations have not run yet.
std::vector<std::vector<Variable>> VariablesOf(const Frame& frame, const std::vector<int>& lines);

}  // namespace treefall::variables
