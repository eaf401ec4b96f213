// All that depends on the processor. Another needs its own version of this file, and nothing else.
#pragma once

#include <elf.h>
#include <sys/ucontext.h>
#include <sys/user.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>

#if !defined(__x86_64__)
#error "Treefall knows the registers of x86-64 alone"
#endif

namespace treefall::agent {

inline constexpr int kElfMachine = EM_X86_64;
inline constexpr char kMachineName[] = "x86-64";

// Whether a breakpoint leaves the program counter after its instruction.
inline constexpr bool kTrapIsPassed = true;

// Whether a relocation of this type fills in the address of a function that is called.
constexpr bool IsImportSlot(uint64_t type) {
  return type == R_X86_64_JUMP_SLOT || type == R_X86_64_GLOB_DAT;
}

struct Registers {
  static constexpr unsigned kStackPointer = 7;
  static constexpr unsigned kProgramCounter = 16;

  // As ptrace and a core file have them.
  static Registers Of(const user_regs_struct& r) {
    return {{r.rax, r.rdx, r.rcx, r.rbx, r.rsi, r.rdi, r.rbp, r.rsp, r.r8, r.r9, r.r10, r.r11,
             r.r12, r.r13, r.r14, r.r15, r.rip},
            r.fs_base};
  }

  static Registers Of(const mcontext_t& context, uint64_t thread_pointer) {
    constexpr int kOrder[] = {REG_RAX, REG_RDX, REG_RCX, REG_RBX, REG_RSI, REG_RDI,
                              REG_RBP, REG_RSP, REG_R8,  REG_R9,  REG_R10, REG_R11,
                              REG_R12, REG_R13, REG_R14, REG_R15, REG_RIP};
    Registers registers{{}, thread_pointer};
    for (size_t i = 0; i < std::size(kOrder); ++i) registers.dwarf[i] = context.gregs[kOrder[i]];
    return registers;
  }

  uint64_t pc() const { return dwarf[kProgramCounter]; }
  uint64_t sp() const { return dwarf[kStackPointer]; }

  // Undoes a call that has run no instruction yet. `top` is the word at the stack pointer.
  void Return(uint64_t top) {
    dwarf[kProgramCounter] = top;
    dwarf[kStackPointer] += sizeof top;
  }

  // By their numbers in DWARF.
  std::array<uint64_t, 17> dwarf;
  // What pthread_self() gives.
  uint64_t thread_pointer;
};

// Where the mcontext_t lies, given the stack pointer in the frame that returns from a handler.
constexpr uint64_t ContextOfSignalFrame(uint64_t sp) {
  return sp + offsetof(ucontext_t, uc_mcontext);
}

// For a handler that was given no siginfo_t.
inline std::optional<uint64_t> FaultAddressOf(const mcontext_t& context) {
  constexpr int kPageFault = 14;
  if (context.gregs[REG_TRAPNO] != kPageFault) return std::nullopt;
  return context.gregs[REG_CR2];
}

}  // namespace treefall::agent
