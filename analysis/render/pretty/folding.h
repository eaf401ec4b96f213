#pragma once

#include <cstdint>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall {

// One step in drawing a stack: a frame, or a run of frames that gets a line in their place.
struct StackStep {
  enum class Kind {
    kFrame,
    // They are not the application's.
    kLibrary,
    // They repeat the `period` frames before them.
    kRepeats,
    // A limit cut them from the report.
    kOmitted,
  };
  Kind kind;
  // The indexes in the stack that it covers.
  int begin = 0;
  int end = 0;
  // How many of the program's frames it stands for.
  uint64_t count = 1;
  int period = 0;
};

// Folds recursion, and with `fold_libraries` the runs of library frames. The innermost frame is
// always a step of its own, and a stack with none of the application's frames keeps its libraries.
std::vector<StackStep> FoldStack(const v1::Stack& stack, bool fold_libraries);

}  // namespace treefall
