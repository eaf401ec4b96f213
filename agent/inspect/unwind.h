// Unwinds native stacks with libdw, using their call frame information.
#pragma once

#include <bitset>
#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "agent/inspect/modules.h"

namespace treefall::inspect {

// The registers as they are in one frame. A frame that has made a call knows only the program
// counter, the stack pointer, and those callee-saved registers that unwinding recovered.
struct FrameRegisters {
  Registers values{};
  std::bitset<std::size(Registers::kNames)> known;  // Which elements of `values.dwarf` are valid.
};

struct NativeFrame {
  // Returns the value of a general register in this frame, given its DWARF number.
  std::optional<uint64_t> Register(uint64_t number) const {
    if (!registers || number >= registers->known.size() || !registers->known[number]) return {};
    return registers->values.dwarf[number];
  }

  // An address within the instruction that the frame is running.
  uint64_t instruction() const { return pc - (is_return ? 1 : 0); }

  uint64_t pc = 0;
  uint64_t sp = 0;  // 0 where it is not known.
  // Whether `pc` is a return address. It is the exact instruction instead in the innermost frame,
  // in a frame that a signal interrupted, and in the signal trampoline.
  bool is_return = false;
  // The canonical frame address, which is the caller's stack pointer. 0 where it is not known.
  uint64_t cfa = 0;
  // Null beyond the innermost 1,000 frames of a thread.
  std::shared_ptr<const FrameRegisters> registers;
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
