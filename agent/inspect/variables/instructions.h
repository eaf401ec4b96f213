// Decodes machine code into a form that does not depend on the processor. Each processor has its
// own instructions_*.cc. Registers are given by their DWARF numbers.
#pragma once

#include <bitset>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace treefall::variables {

inline constexpr size_t kMaxInstructionBytes = 15;

// The number base + index * scale + offset, or the memory at that address.
struct Operand {
  std::optional<unsigned> base, index;
  uint64_t scale = 1;
  uint64_t offset = 0;  // An address that is relative to the program counter is made absolute.
  uint64_t memory_bytes = 0;  // 0 unless the operand is in memory.
  bool is_written = false;

  bool is_constant() const { return !base && !index; }
};

struct Instruction {
  enum Kind { kOther, kCall, kBranch, kJump };  // A return is a jump. A branch may fall through.

  uint64_t address = 0;
  uint64_t end = 0;
  Kind kind = kOther;
  // Where it calls or jumps, or else the word that it puts in the register `destination`. Absent
  // if an Operand cannot express that.
  std::optional<Operand> source;
  std::optional<unsigned> destination;
  std::vector<Operand> accesses;  // The memory that it reads or writes.
  std::bitset<64> written;        // The general registers that it, or its callee, may change.
};

// Both take the code at `address`, and return nothing unless it starts with an instruction.
std::optional<Instruction> Decode(std::string_view code, uint64_t address);
// The text is in gdb's default syntax, such as "mov 0x8(%rdi), %rax".
std::string Disassemble(std::string_view code, uint64_t address);

}  // namespace treefall::variables
