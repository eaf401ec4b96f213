#include "analysis/graph/generated.h"

#include <utility>

namespace treefall {
namespace {

void Restore(v1::Stack& stack) {
  for (v1::Frame& frame : *stack.mutable_frames()) {
    if (frame.remapping().has_generated()) {
      v1::Frame generated = std::move(*frame.mutable_remapping()->mutable_generated());
      // These tell of the frame's place in the stack, whichever location it has.
      generated.set_repeats(frame.repeats());
      generated.set_omitted_before(frame.omitted_before());
      frame = std::move(generated);
    }
    frame.clear_remapping();
  }
}

}  // namespace

void UseGeneratedLocations(v1::Report& report) {
  for (v1::Stack& stack : *report.mutable_stacks()) Restore(stack);
  if (report.has_trail()) Restore(*report.mutable_trail());
}

}  // namespace treefall
