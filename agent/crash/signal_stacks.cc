#include "agent/crash/signal_stacks.h"

#include <dlfcn.h>
#include <sys/mman.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdlib>

namespace treefall::agent {
namespace {

// The program's own SA_ONSTACK handlers run on it too, and had a whole stack before. Only what they
// touch takes memory.
constexpr size_t kStackBytes = size_t{1} << 20;
constexpr size_t kGuardBytes = size_t{4} << 10;

pthread_key_t g_key;
pthread_once_t g_key_made = PTHREAD_ONCE_INIT;
using Create = int (*)(pthread_t*, const pthread_attr_t*, void* (*)(void*), void*);
std::atomic<Create> g_create;

void TakeBack(void* mapping) {
  stack_t current{};
  sigaltstack(nullptr, &current);
  if (current.ss_sp == static_cast<char*>(mapping) + kGuardBytes) {
    const stack_t none{.ss_flags = SS_DISABLE};
    if (sigaltstack(&none, nullptr) != 0) return;
  }
  munmap(mapping, kGuardBytes + kStackBytes);
}

struct Start {
  void* (*routine)(void*);
  void* argument;
};

[[gnu::noinline]] Start Begin(void* argument) {
  const Start start = *static_cast<Start*>(argument);
  std::free(argument);
  GiveSignalStack();
  return start;
}

// It ends in a tail call, and so is in no thread's stack.
void* Run(void* argument) {
  const Start start = Begin(argument);
  return start.routine(start.argument);
}

}  // namespace

void GiveSignalStack() {
  stack_t current{};
  if (sigaltstack(nullptr, &current) != 0 || (current.ss_flags & SS_DISABLE) == 0) return;
  pthread_once(&g_key_made, [] { pthread_key_create(&g_key, TakeBack); });
  void* mapping = mmap(nullptr, kGuardBytes + kStackBytes, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);
  if (mapping == MAP_FAILED) return;
  mprotect(mapping, kGuardBytes, PROT_NONE);
  const stack_t stack{.ss_sp = static_cast<char*>(mapping) + kGuardBytes, .ss_size = kStackBytes};
  sigaltstack(&stack, nullptr);
  pthread_setspecific(g_key, mapping);
}

int CreateThreadWithSignalStack(pthread_t* thread, const pthread_attr_t* attributes,
                                void* (*routine)(void*), void* argument) {
  if (g_create == nullptr) {
    g_create = reinterpret_cast<Create>(dlsym(RTLD_NEXT, "pthread_create"));
  }
  auto* start = static_cast<Start*>(std::malloc(sizeof(Start)));
  if (start == nullptr) return EAGAIN;
  *start = {routine, argument};
  const int error = g_create.load()(thread, attributes, Run, start);
  if (error != 0) std::free(start);
  return error;
}

}  // namespace treefall::agent
