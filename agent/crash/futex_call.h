// What the reading of locks needs to know about the processor.
#pragma once

#include <sys/syscall.h>

#include <cstdint>
#include <optional>

#include "agent/crash/architecture.h"

namespace treefall::agent {

// Where glibc's thread descriptor holds the thread's id, as the thread's own pid namespace has it.
inline constexpr uint64_t kThreadIdOffset = 720;

// The arguments of futex(2).
struct FutexCall {
  uint64_t address;
  uint32_t operation;
  uint32_t value;
  uint64_t timeout;
  uint32_t bitset;
};

// Returns the arguments of the system call in which a thread was interrupted, read as those of
// futex(2). The caller must check that they are: a signal's context has lost the call's number, and
// so has a call with a timeout that was interrupted before.
inline std::optional<FutexCall> InterruptedCall(const Registers& registers) {
  enum { kRax = 0, kRdx = 1, kRcx = 2, kRsi = 4, kRdi = 5, kR9 = 9, kR10 = 10 };
  constexpr uint64_t kSyscallBytes = 2;
  const auto& r = registers.dwarf;
  // `syscall` leaves its return address in rcx. The errors are EINTR and the kernel's ERESTART*.
  const uint64_t error = -r[kRax];
  const bool was_interrupted =
      r[kRcx] == registers.pc() && (error == 4 || (error >= 512 && error <= 516));
  const bool will_restart = r[kRcx] == registers.pc() + kSyscallBytes &&
                            (r[kRax] == SYS_futex || r[kRax] == SYS_restart_syscall);
  if (!was_interrupted && !will_restart) return std::nullopt;
  return FutexCall{r[kRdi], static_cast<uint32_t>(r[kRsi]), static_cast<uint32_t>(r[kRdx]), r[kR10],
                   static_cast<uint32_t>(r[kR9])};
}

}  // namespace treefall::agent
