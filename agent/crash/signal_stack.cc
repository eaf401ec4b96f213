#include "agent/crash/signal_stack.h"

#include <pthread.h>
#include <sys/mman.h>

#include <atomic>

#include "agent/crash/syscalls.h"

namespace treefall::agent {
namespace {

// The stack is large because the program's own SA_ONSTACK handlers also run on it, and they used to
// have a full thread stack. Only the pages that are touched use memory.
constexpr size_t kStackBytes = size_t{1} << 20;
constexpr size_t kGuardBytes = size_t{4} << 10;

pthread_key_t g_stack_key;
pthread_once_t g_stack_key_once = PTHREAD_ONCE_INIT;
std::atomic<bool> g_has_stack_key;

void* OwnStack() { return g_has_stack_key ? pthread_getspecific(g_stack_key) : nullptr; }

stack_t CurrentStack() {
  stack_t current{};
  Syscall(SYS_sigaltstack, nullptr, &current);
  return current;
}

void FreeSignalStack(void* stack) {
  const stack_t none{.ss_flags = SS_DISABLE};
  if (CurrentStack().ss_sp == stack && Syscall(SYS_sigaltstack, &none, nullptr) != 0) return;
  munmap(static_cast<char*>(stack) - kGuardBytes, kGuardBytes + kStackBytes);
}

}  // namespace

void AllocateSignalStack() {
  pthread_once(&g_stack_key_once,
               [] { g_has_stack_key = pthread_key_create(&g_stack_key, FreeSignalStack) == 0; });
  if (!g_has_stack_key || OwnStack() != nullptr) return;
  void* mapping = mmap(nullptr, kGuardBytes + kStackBytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);
  if (mapping == MAP_FAILED) return;
  mprotect(mapping, kGuardBytes, PROT_NONE);
  pthread_setspecific(g_stack_key, static_cast<char*>(mapping) + kGuardBytes);
  EnableSignalStack();
}

void EnableSignalStack() {
  const stack_t stack{.ss_sp = OwnStack(), .ss_size = kStackBytes};
  if (stack.ss_sp != nullptr && (CurrentStack().ss_flags & SS_DISABLE) != 0)
    Syscall(SYS_sigaltstack, &stack, nullptr);
}

bool IsAgentSignalStack(const stack_t& stack) {
  return stack.ss_sp != nullptr && stack.ss_sp == OwnStack();
}

}  // namespace treefall::agent
