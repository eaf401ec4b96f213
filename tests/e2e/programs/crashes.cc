// Crashes in the scenario that its argument names. It is also built as a library, for ctypes.
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cassert>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#define CALLED extern "C" __attribute__((noinline, visibility("default")))

namespace {

int* volatile g_nowhere = nullptr;
void (*volatile g_no_function)() = nullptr;
volatile int g_zero = 0;
volatile int g_sink = 0;
pthread_barrier_t g_barrier;

void RunThreads(void* (*routine)(void*), int count) {
  pthread_t threads[8];
  pthread_barrier_init(&g_barrier, nullptr, count);
  for (int i = 0; i < count; ++i) pthread_create(&threads[i], nullptr, routine, nullptr);
  for (int i = 0; i < count; ++i) pthread_join(threads[i], nullptr);
}

}  // namespace

namespace shop {

struct Ledger {
  __attribute__((always_inline)) void Store(int amount) const {
    g_nowhere[2] = amount;  // inlined-fault
  }
  __attribute__((noinline)) int Post(int amount) const {
    Store(amount);  // inlined-call
    return amount + g_zero;
  }
};

}  // namespace shop

CALLED void write_null() {
  *g_nowhere = 1;  // fault
  g_sink = 1;
}

CALLED void middle() {
  write_null();  // middle
  g_sink = 2;
}

CALLED void outer() {
  middle();  // outer
  g_sink = 3;
}

CALLED int descend(int depth) {
  volatile char pad[64];
  pad[0] = static_cast<char>(depth);
  if (depth < 0) return 0;
  g_sink = descend(depth + 1 + g_zero);
  return pad[0];
}

CALLED void* overflow(void*) {
  g_sink = descend(0);
  return nullptr;
}

CALLED void overflow_on_a_thread() { RunThreads(overflow, 1); }

CALLED void* crash_together(void*) {
  pthread_barrier_wait(&g_barrier);
  outer();
  return nullptr;
}

CALLED void* rest(void*) {
  pthread_barrier_wait(&g_barrier);
  while (g_zero == 0) pause();
  return nullptr;
}

CALLED void start_resting_thread() {
  pthread_t thread;
  pthread_barrier_init(&g_barrier, nullptr, 2);
  pthread_create(&thread, nullptr, rest, nullptr);
  pthread_setname_np(thread, "resting");
  pthread_barrier_wait(&g_barrier);
}

// With a second thread, malloc takes its lock.
CALLED void corrupt_the_heap() {
  start_resting_thread();
  char* volatile block = static_cast<char*>(std::malloc(100'000));
  for (int i = 0; i < 64; ++i) static_cast<volatile char*>(block)[100'000 + i + g_zero] = -1;
  for (int i = 0; i < 1000; ++i) block = static_cast<char*>(std::malloc(100'000));
}

// Makes ptrace fail, as a container's seccomp profile does, or kill the caller, as systemd's does.
CALLED void forbid_ptrace(int kills) {
  sock_filter rules[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ptrace, 2, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_process_vm_readv, 1, 0),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
      BPF_STMT(BPF_RET | BPF_K, kills != 0 ? SECCOMP_RET_KILL_PROCESS : SECCOMP_RET_ERRNO | 1)};
  const sock_fprog program{5, rules};
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
      prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0) {
    _exit(99);
  }
}

CALLED void call_back(void (*function)()) {
  function();
  g_sink = 4;
}

CALLED void spin() {
  while (g_zero == 0) g_sink = 5;
}

CALLED void smash_the_stack() {
  volatile char buffer[16];
  for (int i = 0; i < 3000; ++i) buffer[i + g_zero] = 'A';
  g_sink = static_cast<unsigned char>(buffer[0]);
}

CALLED void fail(const char* scenario) {
  const auto is = [&](const char* name) { return std::strcmp(scenario, name) == 0; };
  if (is("null")) outer();
  if (is("inlined")) g_sink = shop::Ledger().Post(g_zero);
  if (is("divide")) g_sink = g_sink / g_zero;
  if (is("illegal")) __builtin_trap();
  if (is("trap")) asm volatile("int3");
  if (is("abort")) std::abort();
  assert(!is("assert"));
  if (is("bus")) {
    g_sink =
        *static_cast<int*>(mmap(nullptr, 8, PROT_READ, MAP_SHARED, memfd_create("empty", 0), 0));
  }
  if (is("call-null")) g_no_function();
  if (is("malloc")) corrupt_the_heap();
  if (is("overflow")) overflow(nullptr);
  if (is("thread-overflow")) overflow_on_a_thread();
  if (is("together")) RunThreads(crash_together, 4);
  if (is("denied") || is("denied-fatally") || is("threads")) {
    start_resting_thread();
    if (!is("threads")) forbid_ptrace(is("denied-fatally") ? 1 : 0);
    outer();
  }
  if (is("blocked")) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, nullptr);
    outer();
  }
  if (is("no-descriptors")) {
    const rlimit few{32, 32};
    setrlimit(RLIMIT_NOFILE, &few);
    while (open("/dev/null", O_RDONLY) >= 0) continue;
    outer();
  }
  if (is("exit-meanwhile")) {
    pthread_t thread;
    pthread_barrier_init(&g_barrier, nullptr, 1);
    pthread_create(&thread, nullptr, crash_together, nullptr);
    // The inspector is this process's only child.
    siginfo_t child;
    while (waitid(P_ALL, 0, &child, WEXITED | WNOHANG | WNOWAIT) != 0) continue;
  }
  if (is("wait")) {
    start_resting_thread();
    std::puts("ready");
    std::fflush(stdout);
    g_sink = std::getchar();
  }
  g_sink = 6;
}

int main(int argc, char** argv) {
  if (argc > 1) fail(argv[1]);
  return g_zero;
}
