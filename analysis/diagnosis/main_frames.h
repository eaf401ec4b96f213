// Picks the frames that say best what a thread or a task is doing.
#pragma once

#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall {

// Returns the indexes of the frames of the first kind that the stack has, innermost first: the
// application's, an interpreted language's, named ones outside the C library, or any.
std::vector<int> MainFrames(const v1::Stack& stack);

bool HasAppFrame(const v1::Stack& stack);

}  // namespace treefall
