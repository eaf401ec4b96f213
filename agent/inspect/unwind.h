// Unwinds native stacks with libdw, using their call frame information.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "agent/inspect/modules.h"

namespace treefall::inspect {

struct NativeFrame {
  uint64_t pc = 0;
  uint64_t sp = 0;  // 0 where it is not known.
  // Whether `pc` is a return address. It is the exact instruction instead in the innermost frame,
  // in a frame that a signal interrupted, and in the signal trampoline.
  bool is_return = false;
};

class Unwinder {
 public:
  // The arguments must outlive this object.
  Unwinder(Target& target, Modules& modules);
  ~Unwinder();

  // Returns the frames, innermost first. A damaged stack gives the frames up to the damage.
  std::vector<NativeFrame> Unwind(Registers registers);

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treefall::inspect
