#pragma once

#include <cstdint>
#include <span>
#include <utility>
#include <vector>

namespace treefall {

// A frame of a stack. The fields after `label` are TreeNode's.
struct PathStep {
  // Equal for frames that a tree does not tell apart.
  uint32_t label = 0;
  uint32_t omitted_before = 0;
  uint32_t cycle_frames = 0;
  uint32_t cycle_turns = 0;

  bool operator==(const PathStep&) const = default;

  template <typename Hash>
  friend Hash AbslHashValue(Hash hash, const PathStep& step) {
    return Hash::combine(std::move(hash), step.label, step.omitted_before, step.cycle_turns);
  }
};

// A stack, outermost first.
struct Path {
  std::vector<PathStep> steps;
  // For each frame of the stack as it was, the index of the step that stands for it.
  std::vector<uint32_t> step_of_frame;
};

// Folds each recursion through up to 32 frames into one turn, in linear time.
//
// Up to three turns stay as they are, as in CPython's tracebacks: they are more often a decorator
// that was used twice than a recursion. But once any of the paths takes a turn four times, it folds
// in all of them, so that every depth has the same steps. Nothing folds across a limit's cut.
void FoldRecursion(std::span<Path> paths);

}  // namespace treefall
