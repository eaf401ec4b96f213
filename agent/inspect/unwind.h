#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "agent/inspect/modules.h"

namespace treefall::inspect {

struct MachineFrame {
  uint64_t pc = 0;
  uint64_t sp = 0;  // 0 where it is not known.
  // Else it is at that very instruction: it is the innermost, a signal interrupted it, or it is
  // what the handler of that signal returns to.
  bool is_return = false;
};

// Walks stacks by their call frame information, with libdw. The arguments must outlive it.
class Unwinder {
 public:
  Unwinder(Target& target, Modules& modules);
  ~Unwinder();

  // Innermost first. Where the stack is damaged, the frames up to there.
  std::vector<MachineFrame> Unwind(Registers registers);

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treefall::inspect
