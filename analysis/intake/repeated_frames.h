// Writes out the frames that a printed traceback only counts, so that its report equals an agent's.
#pragma once

#include <cstddef>

#include "treefall/v1/report.pb.h"

namespace treefall::intake {

// Replaces a frame's `repeats` by copies of the frame, and subtracts their memory from
// `budget_bytes`. A frame keeps its count if the copies exceed that budget, or 5,000 in the report.
void ExpandRepeatedFrames(v1::Report& report, size_t& budget_bytes);

}  // namespace treefall::intake
