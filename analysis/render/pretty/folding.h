#pragma once

#include <cstdint>
#include <string>
#include <string_view>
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
// a step of its own, and a stack with none of the application's frames keeps its libraries. Neither
// holds for a group's stack, which only leads to its members.
std::vector<StackStep> FoldStack(const v1::Stack& stack, bool fold_libraries,
                                 bool of_group = false);

// Names the libraries of a run of frames. It points into their text.
class Libraries {
 public:
  void Add(std::string_view module, std::string_view file);
  // "3 library frames in asyncio, json".
  std::string Describe(uint64_t count, std::string_view noun = "library frame") const;

 private:
  std::vector<std::string_view> names_;
  bool more_ = false;
};

}  // namespace treefall
