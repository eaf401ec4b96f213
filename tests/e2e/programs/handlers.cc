// Programs that handle fatal signals themselves. `prepare` sets the handlers of a scenario, and
// `provoke` causes its signals. Python loads this file as a library.
#include <execinfo.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <csetjmp>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <thread>

#ifdef WITH_AGENT
#include <treefall/treefall.h>
#endif

namespace {

const char* g_scenario;
volatile int* volatile g_nowhere;
volatile int* g_page;
struct sigaction g_previous;
sigjmp_buf g_before_probe;
std::atomic<bool> g_is_probing, g_has_crashed;
char* g_frame_of_provoke;

bool is(const char* name) { return std::strcmp(g_scenario, name) == 0; }

void Print(const char* what, int number) {
  struct sigaction action{};
  sigaction(number, nullptr, &action);
  sigset_t blocked;
  sigprocmask(SIG_BLOCK, nullptr, &blocked);
  stack_t stack{};
  sigaltstack(nullptr, &stack);
  dprintf(1, "%s %d: default %d, flags %x, masks %d, blocked %d %d %d, stack %d %zu\n", what,
          number, action.sa_handler == SIG_DFL, action.sa_flags,
          sigismember(&action.sa_mask, SIGUSR1), sigismember(&blocked, number),
          sigismember(&blocked, SIGUSR1), sigismember(&blocked, SIGUSR2), stack.ss_flags,
          stack.ss_size);
}

void OnSignal(int number, siginfo_t* info, void* context) {
  if (g_is_probing) {
    if (is("throws")) throw number;  // NOLINT(bugprone-std-exception-baseclass)
    if (info->si_addr != g_page) siglongjmp(g_before_probe, 1);
    mprotect(const_cast<int*>(g_page), 1, PROT_READ | PROT_WRITE);
    return;
  }
  Print("handling", number);
  const char* frame = static_cast<char*>(__builtin_frame_address(0));
  dprintf(1, "code %d, on the thread's stack %d\n", info->si_code,
          std::abs(g_frame_of_provoke - frame) < 100'000);
  if (is("backtrace")) {
    void* frames[3];
    backtrace_symbols_fd(frames, backtrace(frames, 3), 1);
  }
  if (is("exit")) std::exit(3);
  if (is("_exit") || is("backtrace") || std::strstr(g_scenario, "overflow")) _exit(4);
  if (is("raw-exit")) syscall(SYS_exit_group, 5);
  if (is("abort")) std::abort();
  if (is("faults-again")) *g_nowhere = 2;
  if (is("abort-returns") || is("survives") || is("once")) return;
  if (is("chains")) {
    sigaction(number, &g_previous, nullptr);
    if (g_previous.sa_handler != SIG_DFL) g_previous.sa_sigaction(number, info, context);
    return;
  }
  if (is("forks") && fork() != 0) {
    wait(nullptr);
    _exit(6);
  }
  if (is("hands-over")) {
    g_has_crashed = true;
    while (true) pause();
  }
  std::signal(number, SIG_DFL);
  if (is("kill")) {
    kill(getpid(), number);
  } else {
    std::raise(number);
  }
}

}  // namespace

extern "C" {

[[gnu::noinline]] void lookup() { *g_nowhere = 1; }

[[gnu::noinline]] int descend(int depth) {
  volatile char pad[200] = {};
  return depth < 0 ? 0 : descend(depth + 1) + pad[0];
}

// Recovers from many faults, by returning from the handler and by leaving it.
[[gnu::noinline]] void probe() {
  g_page = static_cast<int*>(mmap(nullptr, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  g_is_probing = true;
  for (volatile int i = 0; i < 200;) {
    i = i + 1;
    try {
      mprotect(const_cast<int*>(g_page), 1, PROT_NONE);
      *g_page = 1;
      if (sigsetjmp(g_before_probe, 1) == 0) *g_nowhere = 1;
    } catch (int) {
      break;
    }
  }
  if (!is("throws") && sigsetjmp(g_before_probe, 1) == 0) *g_nowhere = 2;
  g_is_probing = false;
}

void prepare(const char* scenario) {
  g_scenario = strdup(scenario);
  for (const int number : {SIGSEGV, SIGABRT}) {
    Print("at first", number);
    struct sigaction action{};
    action.sa_sigaction = OnSignal;
    action.sa_flags = SA_SIGINFO | (is("once") ? SA_RESETHAND | SA_NODEFER : 0) |
                      (std::strstr(scenario, "onstack") ? SA_ONSTACK : 0);
    sigaddset(&action.sa_mask, SIGUSR1);
    if (number == SIGSEGV || !is("abort")) sigaction(number, &action, &g_previous);
  }
  if (is("onstack-overflow")) {
    const stack_t stack{.ss_sp = std::malloc(1 << 16), .ss_size = 1 << 16};
    sigaltstack(&stack, nullptr);
  }
}

void provoke() {
  g_frame_of_provoke = static_cast<char*>(__builtin_frame_address(0));
  Print("later", SIGSEGV);
  if (!is("once")) probe();
  dprintf(1, "next descriptor %d, children %d\n", open("/dev/null", O_RDONLY),
          waitpid(-1, nullptr, WNOHANG));
  if (is("survives")) std::raise(SIGABRT);
  if (is("recovers") || is("throws") || is("survives")) syscall(SYS_exit_group, 7);
  if (is("terminated")) std::raise(SIGTERM);
  if (is("abort-returns")) std::abort();
  if (std::strstr(g_scenario, "overflow")) descend(0);
  if (is("hands-over") || is("kill")) {
    std::thread([] {
      while (!g_has_crashed) usleep(1000);
      _exit(8);
    }).detach();
  }
  if (is("chroot") && (chroot(".") != 0 || chdir("/") != 0)) _exit(1);
  if (is("chroot") || is("setuid")) {
    if (setgid(65534) != 0 || setuid(65534) != 0) _exit(1);
  }
  lookup();
}
}

int main(int, char** argv) {
#ifdef WITH_AGENT
  if (std::strcmp(argv[2], "before") == 0) treefall::Init();
  prepare(argv[1]);
  if (std::strcmp(argv[2], "after") == 0) treefall::Init();
#else
  prepare(argv[1]);
#endif
  provoke();
}
