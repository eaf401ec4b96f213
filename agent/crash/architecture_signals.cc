#include "agent/crash/architecture_signals.h"

#include <unwind.h>

#include <bit>
#include <cstddef>

#include "agent/crash/architecture.h"

// NOLINTBEGIN(performance-no-int-to-ptr): registers hold addresses as numbers.
namespace treefall::agent {

// The assembly code has these offsets as numbers.
static_assert(offsetof(ucontext_t, uc_mcontext) == 40 && REG_R8 == 0 && REG_R12 == 4 &&
              REG_RBP == 10 && REG_RSP == 15 && REG_RIP == 16);

asm(R"(
  .pushsection .text
  .globl treefall_capture_registers, treefall_enter_handler, treefall_hooked_return_address
  .hidden treefall_capture_registers, treefall_enter_handler, treefall_hooked_return_address

treefall_capture_registers:
  mov %r12, 32(%rdi)
  mov %r13, 40(%rdi)
  mov %r14, 48(%rdi)
  mov %r15, 56(%rdi)
  mov %rbp, 80(%rdi)
  mov %rbx, 88(%rdi)
  lea 8(%rsp), %rax
  mov %rax, 120(%rdi)
  mov (%rsp), %rax
  mov %rax, 128(%rdi)
  ret

treefall_hooked_return_address:
  lea .Lreturn(%rip), %rax
  ret

# The arguments are the handler's three, then the handler and the mask.
treefall_enter_handler:
  lea .Lreturn(%rip), %rax
  mov %rdx, %rsp
  push %rax
  mov 120(%rdx), %rbp  # For a handler that follows frame pointers.
  push %rcx
  push %rdi
  push %rsi
  push %rdx
  push %r8
  mov $14, %eax  # rt_sigprocmask(SIG_SETMASK, &mask, nullptr, 8)
  mov $2, %edi
  mov %rsp, %rsi
  xor %edx, %edx
  mov $8, %r10d
  syscall
  pop %r8
  pop %rdx
  pop %rsi
  pop %rdi
  pop %rcx
  xor %eax, %eax
  jmp *%rcx

# DW_CFA_expression: the register with this DWARF number is in gregs[index] of the context at %rsp.
.macro treefall_saved number, index
  .cfi_escape 0x10, \number, 3, 0x77, ((40 + 8 * \index) & 0x7f) | 0x80, (40 + 8 * \index) >> 7
.endm

  .cfi_startproc simple
  .cfi_signal_frame
  .cfi_personality 0x1b, treefall_personality
  .cfi_escape 0x0f, 4, 0x77, 0xa0, 1, 0x06  # The call frame address is the saved %rsp.
  treefall_saved 0, 13
  treefall_saved 1, 12
  treefall_saved 2, 14
  treefall_saved 3, 11
  treefall_saved 4, 9
  treefall_saved 5, 8
  treefall_saved 6, 10
  treefall_saved 7, 15
  .irp index, 0, 1, 2, 3, 4, 5, 6, 7
  treefall_saved (8+\index), \index
  .endr
  treefall_saved 16, 16
  nop  # An unwinder looks up the byte before a return address.
.Lreturn:
  mov %rsp, %rdi
  call treefall_on_handler_return
  mov $15, %eax  # rt_sigreturn
  syscall
  .cfi_endproc
  .popsection
)");

[[noreturn]] void EnterHandler(int number, siginfo_t* info, ucontext_t* context,
                               void (*handler)(int, siginfo_t*, void*),
                               uint64_t mask) asm("treefall_enter_handler");
_Unwind_Reason_Code Personality(int version, _Unwind_Action phase) asm("treefall_personality");

_Unwind_Reason_Code Personality(int /*version*/, _Unwind_Action phase) {
  if ((phase & _UA_CLEANUP_PHASE) != 0) OnHandlerUnwind();
  return _URC_CONTINUE_UNWIND;
}

namespace {

// A frame is the return address, the context, the siginfo_t and the floating-point state, in order.
void** ReturnSlot(ucontext_t* context) { return reinterpret_cast<void**>(context) - 1; }

uintptr_t EndOfAlternateStack(const ucontext_t& context) {
  return reinterpret_cast<uintptr_t>(context.uc_stack.ss_sp) + context.uc_stack.ss_size;
}

uintptr_t DistanceToInterruptedStack(const ucontext_t& context) {
  constexpr uintptr_t kRedZoneBytes = 128, kAlignment = 64;
  const uintptr_t end = StackPointerOf(context.uc_mcontext) - kRedZoneBytes;
  return (end - EndOfAlternateStack(context)) & ~(kAlignment - 1);
}

template <typename T>
T* Shifted(T* pointer, uintptr_t distance) {
  return reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(pointer) + distance);
}

}  // namespace

long RawSyscall(long number, long a, long b, long c, long d, long e, long f) {
  register long r10 asm("r10") = d, r8 asm("r8") = e, r9 asm("r9") = f;
  asm volatile("syscall"
               : "+a"(number)
               : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
               : "rcx", "r11", "memory");
  return number;
}

uintptr_t StackPointerOf(const mcontext_t& registers) { return registers.gregs[REG_RSP]; }
uintptr_t ProgramCounterOf(const mcontext_t& registers) { return registers.gregs[REG_RIP]; }

// glibc scrambles the pointer with a value from the thread's control block.
uintptr_t StackPointerOf(const __jmp_buf_tag& target) {
  uintptr_t guard = 0;
  asm("mov %%fs:0x30, %0" : "=r"(guard));
  return std::rotr(static_cast<uintptr_t>(target.__jmpbuf[6]), 17) ^ guard;
}

bool SignalFrame::IsCallerOf(const void* call_frame) const { return call_frame == context; }

uintptr_t SignalFrame::StartOnInterruptedStack() const {
  return reinterpret_cast<uintptr_t>(ReturnSlot(context)) + DistanceToInterruptedStack(*context);
}

SignalFrame SignalFrame::MoveToInterruptedStack() const {
  const uintptr_t distance = DistanceToInterruptedStack(*context);
  // Not memcpy, which a sanitizer would check against what it believes of the stack.
  void* from = context;
  void* to = Shifted(context, distance);
  size_t size = EndOfAlternateStack(*context) - reinterpret_cast<uintptr_t>(context);
  asm volatile("rep movsb" : "+S"(from), "+D"(to), "+c"(size) : : "memory");
  const SignalFrame moved{Shifted(info, distance), Shifted(context, distance)};
  if (auto*& state = moved.context->uc_mcontext.fpregs) state = Shifted(state, distance);
  return moved;
}

void SignalFrame::Enter(void (*handler)(int, siginfo_t*, void*), int number, uint64_t mask) const {
  EnterHandler(number, info, context, handler, mask);
}

bool SignalFrame::IsIntact() const { return *ReturnSlot(context) == HookedReturnAddress(); }

}  // namespace treefall::agent
// NOLINTEND(performance-no-int-to-ptr)
