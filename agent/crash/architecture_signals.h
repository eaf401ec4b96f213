// System calls and the kernel's signal frames, which depend on the processor. All
// async-signal-safe.
#pragma once

#include <sys/ucontext.h>

#include <csetjmp>
#include <csignal>
#include <cstdint>

namespace treefall::agent {

// Returns a negated error number on failure. Unlike libc's wrappers it touches no thread-local
// storage, which a child that shares the program's memory does not own, and no sanitizer sees it.
long RawSyscall(long number, long a = 0, long b = 0, long c = 0, long d = 0, long e = 0,
                long f = 0);

// The registers of the caller, as they will be when this function has returned.
void CaptureRegisters(mcontext_t* registers) asm("treefall_capture_registers");

uintptr_t StackPointerOf(const mcontext_t& registers);
uintptr_t ProgramCounterOf(const mcontext_t& registers);
// The stack pointer that a longjmp to `target` would set.
uintptr_t StackPointerOf(const __jmp_buf_tag& target);

// What the kernel pushes on a stack before it calls a signal handler.
struct SignalFrame {
  siginfo_t* info;
  ucontext_t* context;

  // Whether the kernel called the handler whose __builtin_dwarf_cfa() is `call_frame`. Otherwise
  // another handler chained to it.
  bool IsCallerOf(const void* call_frame) const;

  // For a frame at the top of the alternate stack: the lowest address that it would take on the
  // interrupted stack, and a copy of the frame there.
  uintptr_t StartOnInterruptedStack() const;
  SignalFrame MoveToInterruptedStack() const;

  // Sets the signal mask and runs `handler` on this frame as the kernel would have, so that no
  // frame of the agent is in its backtrace. It returns to HookedReturnAddress(), which calls
  // OnHandlerReturn and resumes the interrupted code. An exception that leaves the handler calls
  // OnHandlerUnwind.
  [[noreturn]] void Enter(void (*handler)(int, siginfo_t*, void*), int number, uint64_t mask) const;

  // False if Enter's return address has been overwritten, which means that the handler was left.
  bool IsIntact() const;
};

void* HookedReturnAddress() asm("treefall_hooked_return_address");

// Defined by the user of SignalFrame::Enter.
void OnHandlerReturn(ucontext_t* context) asm("treefall_on_handler_return");
void OnHandlerUnwind();

}  // namespace treefall::agent
