// What depends on the processor, except for the decoding of instructions in
// agent/inspect/variables.
#pragma once

#include <elf.h>
#include <sys/ucontext.h>
#include <sys/user.h>

#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string_view>

#if !defined(__x86_64__)
#error "Treefall supports only x86-64"
#endif

namespace treefall::agent {

inline constexpr int kElfMachine = EM_X86_64;
inline constexpr char kMachineName[] = "x86-64";

// Whether a breakpoint instruction has just run, given the byte before the program counter.
constexpr bool IsAfterTrap(char previous) { return previous == '\xCC'; }

// Whether a relocation of this type holds the address of an imported function.
constexpr bool IsImportSlot(uint64_t type) {
  return type == R_X86_64_JUMP_SLOT || type == R_X86_64_GLOB_DAT;
}

// The floating-point and vector registers, as ptrace, core files and signal frames store them.
using FloatRegisters = user_fpregs_struct;

struct Registers {
  // These are DWARF register numbers.
  static constexpr unsigned kStackPointer = 7;
  static constexpr unsigned kProgramCounter = 16;
  static constexpr unsigned kFirstVector = 17;
  // The registers that a function must restore before it returns: rbx, rbp and r12 to r15.
  static constexpr unsigned kCalleeSaved[] = {3, 6, 12, 13, 14, 15};

  // gdb's names for the elements of `dwarf`, and for `flags`.
  static constexpr const char* kNames[] = {"rax", "rdx", "rcx", "rbx", "rsi", "rdi",
                                           "rbp", "rsp", "r8",  "r9",  "r10", "r11",
                                           "r12", "r13", "r14", "r15", "rip"};
  static constexpr char kFlagsName[] = "eflags";
  static constexpr unsigned kDisplayOrder[] = {0, 3,  2,  1,  4,  5,  6,  7, 8,
                                               9, 10, 11, 12, 13, 14, 15, 16};

  // Converts the registers as ptrace and core files store them.
  static Registers Of(const user_regs_struct& r) {
    return {{r.rax, r.rdx, r.rcx, r.rbx, r.rsi, r.rdi, r.rbp, r.rsp, r.r8, r.r9, r.r10, r.r11,
             r.r12, r.r13, r.r14, r.r15, r.rip},
            r.fs_base,
            r.eflags};
  }

  static Registers Of(const mcontext_t& context, uint64_t thread_pointer) {
    constexpr int kOrder[] = {REG_RAX, REG_RDX, REG_RCX, REG_RBX, REG_RSI, REG_RDI,
                              REG_RBP, REG_RSP, REG_R8,  REG_R9,  REG_R10, REG_R11,
                              REG_R12, REG_R13, REG_R14, REG_R15, REG_RIP};
    Registers registers{{}, thread_pointer, static_cast<uint64_t>(context.gregs[REG_EFL])};
    for (size_t i = 0; i < std::size(kOrder); ++i) registers.dwarf[i] = context.gregs[kOrder[i]];
    return registers;
  }

  void SetVectors(const FloatRegisters& saved) {
    std::memcpy(vectors.emplace().data(), saved.xmm_space, sizeof *vectors);
  }

  uint64_t pc() const { return dwarf[kProgramCounter]; }
  uint64_t sp() const { return dwarf[kStackPointer]; }

  // Undoes a call whose target has not run an instruction. `top` is the word at the stack pointer.
  void Return(uint64_t top) {
    dwarf[kProgramCounter] = top;
    dwarf[kStackPointer] += sizeof top;
  }

  // Indexed by DWARF register number.
  std::array<uint64_t, 17> dwarf;
  // The value of pthread_self().
  uint64_t thread_pointer;
  uint64_t flags;
  // xmm0 to xmm15, if they were read.
  std::optional<std::array<std::array<char, 16>, 16>> vectors;
};

// Returns the address of the FloatRegisters that the kernel saved with a signal's context.
inline uint64_t FloatRegistersOf(const mcontext_t& context) {
  return reinterpret_cast<uint64_t>(context.fpregs);
}

// Returns the address of the mcontext_t, given the stack pointer of the signal trampoline's frame.
constexpr uint64_t ContextOfSignalFrame(uint64_t sp) {
  return sp + offsetof(ucontext_t, uc_mcontext);
}

// The code that returns from a signal handler: mov $15, %rax; syscall. It may have no unwind table.
inline constexpr std::string_view kSignalTrampoline("\x48\xc7\xc0\x0f\0\0\0\x0f\x05", 9);

inline bool IsSignalTrampoline(uintptr_t address) {
  const auto* code = reinterpret_cast<const char*>(address);  // NOLINT(performance-no-int-to-ptr)
  return code[0] == kSignalTrampoline[0] &&
         std::memcmp(code, kSignalTrampoline.data(), kSignalTrampoline.size()) == 0;
}

inline constexpr int kDwarfFramePointer = 6;
// A frame pointer points to the caller's frame pointer. The return address is this far above it.
inline constexpr uintptr_t kReturnAddressOffset = 8;

struct StackFrame {
  uintptr_t pc, sp;
  uintptr_t fp_slot;  // Where its frame pointer is stored.
};

// Returns the caller of a running function, given that function's __builtin_frame_address(0).
inline StackFrame CallerOfFrame(const void* frame) {
  const auto* words = static_cast<const uintptr_t*>(frame);
  return {words[1], reinterpret_cast<uintptr_t>(words + 2), reinterpret_cast<uintptr_t>(words)};
}

// Recovers the address of a page fault when no siginfo_t is available.
inline std::optional<uint64_t> FaultAddressOf(const mcontext_t& context) {
  constexpr int kPageFault = 14;
  if (context.gregs[REG_TRAPNO] != kPageFault) return std::nullopt;
  return context.gregs[REG_CR2];
}

}  // namespace treefall::agent
