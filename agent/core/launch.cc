#include "agent/core/launch.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <ctime>
#include <memory>
#include <new>

#include "agent/crash/syscalls.h"
#include "agent/spool/system.h"

// A child made here shares the host's memory and the thread-local storage of the thread that made
// it. That thread therefore waits, with signals blocked, for as long as the child calls libc.
namespace treefall::agent {
namespace {

constexpr size_t kStackBytes = size_t{256} << 10;

class Stack {
 public:
  Stack()
      : base_(mmap(nullptr, kStackBytes, PROT_READ | PROT_WRITE,
                   MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0)) {
    if (base_ == MAP_FAILED) throw std::bad_alloc();
  }
  Stack(const Stack&) = delete;
  Stack& operator=(const Stack&) = delete;
  ~Stack() { munmap(base_, kStackBytes); }

  void* top() const { return static_cast<char*>(base_) + kStackBytes; }

 private:
  void* base_;
};

// The host starts an intermediate process that has no exit signal, and the intermediate starts the
// program. A direct child would not work, because execve resets the exit signal to SIGCHLD.
struct Launch {
  char* const* arguments;
  char* const* environment;
  pid_t host;
  // True if the host adopts orphans. The intermediate must then stay alive as the program's parent.
  bool stay;
  pid_t* program;
  bool keeps_stderr;
  Stack intermediate_stack;
  Stack program_stack;
  int error = 0;
  std::atomic<uint32_t> started = 0;
  pid_t intermediate = 0;
};

int RunProgram(void* argument) {
  auto& launch = *static_cast<Launch*>(argument);
  for (int fd = 0; fd < (launch.keeps_stderr ? 2 : 3); ++fd) open("/dev/null", O_RDWR);
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, nullptr);
  spool::RaiseSoftLimits();  // The host's limit may leave no room to load the program.
  if (chdir("/") == 0) execve(launch.arguments[0], launch.arguments, launch.environment);
  launch.error = errno;
  _exit(127);
}

// Once `started` is set, the thread whose storage this process shares may end. The code after that
// point makes only calls that cannot fail, so it never writes errno. It must not read a stack guard
// either.
__attribute__((no_stack_protector)) int RunIntermediate(void* argument) {
  auto& launch = *static_cast<Launch*>(argument);
  struct sigaction default_action{};
  default_action.sa_handler = SIG_DFL;
  for (int signal = 1; signal < NSIG; ++signal) sigaction(signal, &default_action, nullptr);
  setsid();
  close(STDIN_FILENO);
  close(STDOUT_FILENO);
  CloseDescriptorsFrom(launch.keeps_stderr ? STDERR_FILENO + 1 : STDERR_FILENO);
  prctl(PR_SET_NAME, "treefall-keeper");
  const pid_t program =
      clone(RunProgram, launch.program_stack.top(), CLONE_VM | CLONE_VFORK | SIGCHLD, &launch);
  if (program < 0) launch.error = errno;
  close(STDERR_FILENO);
  if (launch.program != nullptr) *launch.program = program;
  if (program > 0 && launch.error != 0) waitpid(program, nullptr, 0);
  const bool stay = launch.stay && launch.error == 0;
  const pid_t host = launch.host;
  launch.started = 1;
  syscall(SYS_futex, &launch.started, FUTEX_WAKE, 1, nullptr, nullptr, 0);

  // The intermediate also exits when the host does, or it would keep the host's memory alive.
  const timespec pause{.tv_nsec = 500'000'000};
  while (stay && syscall(SYS_getppid) == host &&
         syscall(SYS_wait4, program, nullptr, WNOHANG, nullptr) == 0) {
    syscall(SYS_nanosleep, &pause, nullptr);
  }
  return 0;
}

bool AdoptsOrphans() {
  int subreaper = 0;
  return getpid() == 1 || (prctl(PR_GET_CHILD_SUBREAPER, &subreaper) == 0 && subreaper != 0);
}

bool HasExited(pid_t intermediate) {
  return waitpid(intermediate, nullptr, WNOHANG | __WCLONE) != 0;
}

std::vector<char*> Pointers(const std::vector<std::string>& strings) {
  std::vector<char*> pointers;
  pointers.reserve(strings.size() + 1);
  for (const std::string& string : strings) pointers.push_back(const_cast<char*>(string.c_str()));
  pointers.push_back(nullptr);
  return pointers;
}

}  // namespace

int LaunchDetached(const std::vector<std::string>& command,
                   const std::vector<std::string>& environment, pid_t* started, bool keeps_stderr) {
  static auto& running = *new std::vector<std::unique_ptr<Launch>>;
  std::erase_if(running, [](const auto& launch) { return HasExited(launch->intermediate); });
  running.reserve(running.size() + 1);

  const std::vector<char*> arguments = Pointers(command);
  const std::vector<char*> variables = Pointers(environment);
  std::unique_ptr<Launch> launch(new Launch{arguments.data(), variables.data(), getpid(),
                                            AdoptsOrphans(), started, keeps_stderr});
  const ScopedBlockSignals blocked;
  // If the intermediate does not stay, the kernel suspends this thread until it has exited.
  const int flags = launch->stay ? CLONE_VM : CLONE_VM | CLONE_VFORK;
  launch->intermediate =
      clone(RunIntermediate, launch->intermediate_stack.top(), flags, launch.get());
  if (launch->intermediate < 0) return errno;
  if (!launch->stay) {
    waitpid(launch->intermediate, nullptr, __WCLONE);
    return launch->error;
  }
  const timespec pause{.tv_nsec = 100'000'000};
  while (launch->started == 0 && !HasExited(launch->intermediate)) {
    syscall(SYS_futex, &launch->started, FUTEX_WAIT, 0, &pause, nullptr, 0);
  }
  return running.emplace_back(std::move(launch))->error;
}

void AddLibraryPath(std::string_view program, std::vector<std::string>& environment) {
  const char* variable = std::getenv("LD_LIBRARY_PATH");
  if (variable == nullptr) return;
  std::string_view path = variable;
  // PyInstaller puts its bundle's folder first, and the agent's package is directly in that folder.
  const std::string_view package = program.substr(0, program.rfind('/'));
  const std::string_view first = path.substr(0, path.find(':'));
  if (package == std::string(first) + "/treefall")
    path.remove_prefix(std::min(first.size() + 1, path.size()));
  if (!path.empty()) environment.push_back(std::string("LD_LIBRARY_PATH=").append(path));
}

int RetryWithFreeDescriptors(const std::function<int()>& work) {
  struct Job {
    const std::function<int()>& work;
    int result;
  } job{work, work()};
  if (job.result != EMFILE) return job.result;

  const auto run = [](void* argument) {
    auto& job = *static_cast<Job*>(argument);
    CloseDescriptorsFrom(0);
    try {
      job.result = job.work();
    } catch (const std::bad_alloc&) {
      job.result = ENOMEM;
    }
    return 0;
  };
  const Stack stack;
  const ScopedBlockSignals blocked;
  const pid_t child = clone(run, stack.top(), CLONE_VM | CLONE_VFORK, &job);
  if (child > 0) waitpid(child, nullptr, __WCLONE);
  return job.result;
}

}  // namespace treefall::agent
