// Folds recursion and runs of library frames, so that a long stack takes few lines.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall {

// One step in drawing a stack: a single frame, or a run of frames that is summarised in one line.
struct StackStep {
  enum class Kind {
    kFrame,
    // Frames that do not belong to the application.
    kLibrary,
    // Frames that repeat the `period` frames before them.
    kRepeats,
    // Frames that a limit cut from the report.
    kOmitted,
  };
  Kind kind;
  // The range of indexes in the stack that the step covers.
  int begin = 0;
  int end = 0;
  // How many of the program's frames the step represents.
  uint64_t count = 1;
  int period = 0;
};

// Folds recursion and, with `fold_libraries`, runs of library frames. The innermost frame is never
// folded, and neither are the libraries of a stack that has no application frame. `of_group` lifts
// both exemptions for library frames, because a group's stack only leads to its members.
std::vector<StackStep> FoldStack(const v1::Stack& stack, bool fold_libraries,
                                 bool of_group = false);

// Also folds the innermost frames, if the stack has an application frame. If it has none, keeps the
// innermost frame and up to `max_library_frames` of its MainFrames.
std::vector<StackStep> FoldBriefly(const v1::Stack& stack, bool fold_libraries,
                                   size_t max_library_frames);

// Collects the names of the libraries in a run of frames. It keeps views of the arguments of Add.
class LibraryNames {
 public:
  void Add(std::string_view module, std::string_view file);
  // For example, "3 library frames in asyncio, json".
  std::string Describe(uint64_t count, std::string_view noun = "library frame") const;

 private:
  std::vector<std::string_view> names_;
  bool more_ = false;
};

}  // namespace treefall
