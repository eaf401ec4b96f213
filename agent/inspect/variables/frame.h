// A native stack frame, with all that is needed to read its variables.
#pragma once

#include <cstdint>
#include <cstring>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "agent/inspect/variables/die.h"

namespace treefall::variables {

// Returns up to `size` bytes of the process's memory, stopping at the first that is unreadable.
using MemoryReader = std::function<std::string(uint64_t address, size_t size)>;

// Returns the little-endian number in the first `size` bytes, of which there are at most eight.
inline std::optional<uint64_t> WordOf(const std::string& bytes, size_t size = sizeof(uint64_t)) {
  uint64_t word = 0;
  if (size > sizeof word || bytes.size() < size) return std::nullopt;
  std::memcpy(&word, bytes.data(), size);
  return word;
}

struct Frame {
  // An address within the frame's current instruction, as the debug information has it.
  uint64_t file_address() const { return pc - bias - (is_return ? 1 : 0); }
  std::optional<uint64_t> Word(uint64_t address) const {
    return WordOf(memory(address, sizeof(uint64_t)));
  }

  uint64_t pc = 0;
  bool is_return = false;
  uint64_t bias = 0;  // The load bias of the module that contains `pc`.
  uint64_t cfa = 0;   // The canonical frame address, or 0 if it is not known.
  // The function, and then the blocks and inlined calls that contain `pc`. Never empty.
  std::vector<Die> scopes;
  MemoryReader memory;
  // Takes a DWARF register number. Returns no bytes if the frame does not know the register.
  std::function<std::string(uint64_t number)> read_register;
  // Returns nothing if there is no caller, or it has no debug information.
  std::function<std::optional<Frame>()> caller;
};

}  // namespace treefall::variables
