#include "ui-cli/run/run.h"

#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <iterator>
#include <string>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "agent/spool/await.h"
#include "agent/spool/system.h"
#include "ui-cli/command_line/settings.h"
#include "ui-cli/run/death_watch.h"

namespace treefall::cli {
namespace {

// Tells a signal that was sent to this process's whole group from one that was sent to it alone,
// which the signal itself does not. It is an idle child in the group, and ends with this process.
class SignalWitness {
 public:
  // The signals must be blocked.
  SignalWitness();

  // Whether the witness has had this signal since the last time of asking.
  bool AlsoGot(int signal) const;

 private:
  spool::ScopedFd socket_;
};

// Otherwise `pkill treefall` would signal both, and that would pass for a signal to the group.
void TakeAnotherName() {
  constexpr std::string_view kName = "(witness)";
  prctl(PR_SET_NAME, kName.data());
  std::ifstream file("/proc/self/cmdline");
  const size_t size = std::string(std::istreambuf_iterator<char>(file), {}).size();
  std::fill_n(program_invocation_name, size, '\0');
  if (size > kName.size()) kName.copy(program_invocation_name, kName.size());
}

[[noreturn]] void Answer(int socket) {
  TakeAnotherName();
  dup2(socket, 0);
  closefrom(1);  // A pipe that the program closes must reach its end.
  for (int signal = 0; read(0, &signal, sizeof signal) == sizeof signal;) {
    sigset_t only;
    sigemptyset(&only);
    sigaddset(&only, signal);
    const timespec now{};
    const bool got = sigtimedwait(&only, nullptr, &now) == signal;
    send(0, &got, sizeof got, MSG_NOSIGNAL);
  }
  _exit(0);
}

SignalWitness::SignalWitness() {
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0) return;
  socket_ = spool::ScopedFd(ends[0]);
  const spool::ScopedFd other(ends[1]);
  if (fork() == 0) Answer(other.get());
}

bool SignalWitness::AlsoGot(int signal) const {
  bool got = false;
  return send(socket_.get(), &signal, sizeof signal, MSG_NOSIGNAL) > 0 &&
         read(socket_.get(), &got, sizeof got) > 0 && got;
}

namespace fs = std::filesystem;

// As a shell has them.
constexpr int kCannotExecute = 126;
constexpr int kNotFound = 127;

void Warn(const std::string& message) { std::fprintf(stderr, "treefall: %s\n", message.c_str()); }

absl::StatusOr<fs::path> FindPackage() {
  std::error_code error;
  fs::path own = fs::read_symlink("/proc/self/exe", error).parent_path();
  if (fs::exists(own / "_boot/sitecustomize.py", error)) return own;  // In a wheel.
  fs::path package = own.parent_path() / "python/treefall";
  if (fs::exists(package / "_boot/sitecustomize.py", error)) return package;
  return absl::FailedPreconditionError(absl::StrCat("the Python agent is not in ", package.string(),
                                                    "; scripts/build puts it there"));
}

void PutFirst(const char* name, const std::string& first) {
  const std::string before = Variable(name);
  setenv(name, (before.empty() ? first : first + ":" + before).c_str(), 1);
}

agent::Settings PrepareEnvironment(const RunOptions& options, const fs::path& package) {
  for (const auto& [name, value] : options.settings) setenv(name.c_str(), value.c_str(), 1);
  agent::Settings settings = agent::SettingsFromEnvironment(package);
  if (!settings.delivery.spool.empty())
    setenv("TREEFALL_SPOOL", settings.delivery.spool.c_str(), 1);
  if (const std::string& authorities = settings.delivery.destination.tls_ca; !authorities.empty()) {
    setenv("TREEFALL_TLS_CA", authorities.c_str(), 1);
  }
  PutFirst("PYTHONPATH", package / "_boot");
  const std::string library = package / "libtreefall_preload.so";
  if (library.find_first_of(" :") != std::string::npos) {
    Warn("native programs get no agent: LD_PRELOAD cannot name " + library);
  } else if (Variable("LD_PRELOAD").find(library) == std::string::npos) {
    // After the user's own, of which a sanitizer's must come first.
    const std::string before = Variable("LD_PRELOAD");
    setenv("LD_PRELOAD", (before.empty() ? library : before + ":" + library).c_str(), 1);
    PutFirst("ASAN_OPTIONS", "verify_asan_link_order=0");
  }
  return settings;
}

// These make Python pass over PYTHONPATH or sitecustomize, and so over the agent.
void WarnOfIsolation(const std::vector<std::string>& command) {
  if (!fs::path(command[0]).filename().string().starts_with("python")) return;
  for (size_t at = 1; at < command.size() && command[at].starts_with('-'); ++at) {
    const std::string& flags = command[at];
    const size_t with_value = flags.find_first_of("cmWX-", 1);
    if (const size_t flag = flags.find_first_of("EIS"); flag < with_value) {
      Warn(absl::StrCat("python -", flags.substr(flag, 1),
                        " keeps the agent out; call treefall.init() in the program"));
    }
    if (with_value == std::string::npos) continue;
    if (flags[with_value] == 'c' || flags[with_value] == 'm') return;
    if (with_value + 1 == flags.size()) ++at;
  }
}

[[noreturn]] void Execute(const std::vector<std::string>& command) {
  std::vector<char*> arguments;
  arguments.reserve(command.size() + 1);
  for (const std::string& word : command) arguments.push_back(const_cast<char*>(word.c_str()));
  arguments.push_back(nullptr);
  execvp(arguments[0], arguments.data());
  const int cause = errno;
  Warn(absl::StrCat("cannot run ", absl::CHexEscape(command[0]), ": ", std::strerror(cause)));
  _exit(cause == ENOENT ? kNotFound : kCannotExecute);
}

// Passes signals on until `child` ends, and returns its wait status. As PID 1, it reaps orphans
// too.
int Supervise(pid_t child, const sigset_t& signals, const SignalWitness& witness,
              DeathWatch& deaths) {
  while (true) {
    siginfo_t info{};
    if (const timespec second{.tv_sec = 1}; sigtimedwait(&signals, &info, &second) < 0) {
      deaths.Tick();
      continue;
    }
    if (info.si_signo == SIGCHLD) {
      int status = 0;
      for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;) {
        if (ended == child) return status;
      }
      continue;
    }
    // One that went to the whole group, as a terminal's do, has reached the child already.
    if (!witness.AlsoGot(info.si_signo) || getpgid(child) != getpgrp()) kill(child, info.si_signo);
  }
}

int EndBySignal(int signal) {
  const rlimit no_core{};  // The child's core file is the one that matters.
  setrlimit(RLIMIT_CORE, &no_core);
  std::signal(signal, SIG_DFL);
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, signal);
  raise(signal);
  sigprocmask(SIG_UNBLOCK, &only, nullptr);
  return 128 + signal;  // PID 1 cannot signal itself.
}

}  // namespace

absl::StatusOr<int> RunUnderAgent(const RunOptions& options) {
  const absl::StatusOr<fs::path> package = FindPackage();
  if (!package.ok()) return package.status();
  const agent::Settings settings = PrepareEnvironment(options, *package);
  const std::string wrong = agent::WhatIsWrong(settings);
  WarnOfIsolation(options.command);
  DeathWatch deaths(options.command[0]);
  if (deaths.is_static()) Warn("a static program takes no agent, so a crash will have no frames");

  // Job control stops this process along with its child, as the shell expects.
  sigset_t signals;
  sigset_t mask_before;
  sigfillset(&signals);
  for (const int signal : {SIGTSTP, SIGTTIN, SIGTTOU}) sigdelset(&signals, signal);
  sigprocmask(SIG_BLOCK, &signals, &mask_before);
  const auto child_action_before = std::signal(SIGCHLD, SIG_DFL);
  const SignalWitness witness;
  const pid_t parent = getpid();
  const pid_t child = fork();
  if (child < 0) return absl::InternalError(absl::StrCat("cannot fork: ", std::strerror(errno)));
  if (child == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);  // That one cannot be passed on.
    if (getppid() != parent) _exit(kCannotExecute);
    std::signal(SIGCHLD, child_action_before);
    sigprocmask(SIG_SETMASK, &mask_before, nullptr);
    deaths.mark().PassOn();
    Execute(options.command);
  }
  const int status = Supervise(child, signals, witness, deaths);
  if (WIFSIGNALED(status) && wrong.empty()) deaths.Report(child, WTERMSIG(status), settings);
  if (WIFSIGNALED(status) && !wrong.empty()) Warn(wrong + ". Nothing was reported");
  spool::AwaitDelivery(settings.delivery.spool, settings.delivery.destination);
  return WIFSIGNALED(status) ? EndBySignal(WTERMSIG(status)) : WEXITSTATUS(status);
}

}  // namespace treefall::cli
