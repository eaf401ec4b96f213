// What the inspector must know about the processor to read minidumps and the code of JIT compilers.
#pragma once

#include <cstring>
#include <optional>
#include <string_view>

#include "agent/crash/architecture.h"

namespace treefall::agent {

inline constexpr char kMultiarchFolder[] = "/usr/lib/x86_64-linux-gnu";
inline constexpr uint16_t kMinidumpProcessor = 9;

// Converts a minidump's CONTEXT_AMD64. Returns nothing if it is cut off.
inline std::optional<Registers> RegistersOfMinidump(std::string_view bytes) {
  struct {
    char unused_start[0x44];
    uint32_t eflags;
    uint64_t debug_registers[6];
    uint64_t rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15, rip;
    FloatRegisters floats;
  } c{};
  if (bytes.copy(reinterpret_cast<char*>(&c), sizeof c) < sizeof c) return std::nullopt;
  Registers registers{.dwarf = {c.rax, c.rdx, c.rcx, c.rbx, c.rsi, c.rdi, c.rbp, c.rsp, c.r8, c.r9,
                                c.r10, c.r11, c.r12, c.r13, c.r14, c.r15, c.rip},
                      .flags = c.eflags};
  registers.SetVectors(c.floats);
  return registers;
}

// Returns how many bytes a relocation of this type sets to an address, or 0 for any other type.
constexpr size_t AbsoluteRelocationBytes(uint64_t type) {
  return type == R_X86_64_64 ? 8 : type == R_X86_64_32 ? 4 : 0;
}

inline constexpr size_t kMaxEpilogueBytes = 5;

// If `code` only returns, perhaps after `add $N, %rsp`, gives the distance from the stack pointer
// to the return address. CPython's trampolines for perf end so, and keep no frame pointer.
constexpr std::optional<uint64_t> ReturnAddressOffset(std::string_view code) {
  if (code.starts_with('\xC3')) return 0;
  if (!code.starts_with("\x48\x83\xC4") || code.size() < 5 || code[4] != '\xC3') return {};
  return static_cast<uint8_t>(code[3]);
}

}  // namespace treefall::agent
