// `treefall run`, which runs an unchanged program under the agent.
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
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "agent/spool/outage.h"
#include "agent/spool/system.h"
#include "common/status_macros.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/run/death_watch.h"
#include "ui-cli/run/package.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {
namespace {

// Detects whether a signal was sent to the whole process group or only to this process, which the
// signal itself does not say. It forks an idle child in the group, which ends with this process.
class GroupSignalProbe {
 public:
  // The signals must be blocked.
  GroupSignalProbe();

  // Whether the child has received `signal` since the last call.
  bool AlsoReceived(int signal) const;

 private:
  spool::ScopedFd socket_;
};

// Without another name, `pkill treefall` would signal both processes, which looks like a signal to
// the group.
void RenameProcess() {
  constexpr std::string_view kName = "(witness)";
  prctl(PR_SET_NAME, kName.data());
  std::ifstream file("/proc/self/cmdline");
  const size_t size = std::string(std::istreambuf_iterator<char>(file), {}).size();
  std::fill_n(program_invocation_name, size, '\0');
  if (size > kName.size()) kName.copy(program_invocation_name, kName.size());
}

[[noreturn]] void ServeProbe(int socket) {
  RenameProcess();
  dup2(socket, 0);
  closefrom(1);  // A pipe that the program closes must reach EOF.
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

GroupSignalProbe::GroupSignalProbe() {
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0) return;
  socket_ = spool::ScopedFd(ends[0]);
  const spool::ScopedFd other(ends[1]);
  if (fork() == 0) ServeProbe(other.get());
}

bool GroupSignalProbe::AlsoReceived(int signal) const {
  bool got = false;
  return send(socket_.get(), &signal, sizeof signal, MSG_NOSIGNAL) > 0 &&
         read(socket_.get(), &got, sizeof got) > 0 && got;
}

namespace fs = std::filesystem;

// The exit statuses that a shell uses.
constexpr int kCannotExecute = 126;
constexpr int kNotFound = 127;

struct RunOptions {
  std::vector<std::string> command;
  std::optional<std::string> release;
  std::optional<std::string> environment;
  std::optional<std::string> spool;
  std::optional<std::string> in_app;
  std::optional<std::string> in_app_exclude;
  std::optional<std::string> secrets;
  std::optional<std::string> not_secrets;
};

void Warn(const std::string& message) { std::fprintf(stderr, "treefall: %s\n", message.c_str()); }

void PrependToVariable(const char* name, const std::string& first) {
  const std::string before = Variable(name);
  setenv(name, (before.empty() ? first : first + ":" + before).c_str(), 1);
}

// Passes the flags to the agent, which reads only TREEFALL_ variables.
void ExportFlags(const RunOptions& options, const Settings& settings) {
  settings.ExportToEnvironment();
  SetVariable("TREEFALL_RELEASE", options.release);
  SetVariable("TREEFALL_ENVIRONMENT", options.environment);
  SetVariable("TREEFALL_SPOOL", options.spool);
  SetVariable("TREEFALL_IN_APP", options.in_app);
  SetVariable("TREEFALL_IN_APP_EXCLUDE", options.in_app_exclude);
  SetVariable("TREEFALL_SECRETS", options.secrets);
  SetVariable("TREEFALL_NOT_SECRETS", options.not_secrets);
}

agent::Settings PrepareEnvironment(const fs::path& package) {
  agent::Settings settings = agent::SettingsFromEnvironment(package);
  if (!settings.delivery.spool.empty())
    setenv("TREEFALL_SPOOL", settings.delivery.spool.c_str(), 1);
  if (const std::string& ca_file = settings.delivery.destination.tls_ca; !ca_file.empty()) {
    setenv("TREEFALL_TLS_CA", ca_file.c_str(), 1);
  }
  PrependToVariable("PYTHONPATH", package / "_boot");
  const std::string library = package / "libtreefall_preload.so";
  if (library.find_first_of(" :") != std::string::npos) {
    Warn("native programs get no agent: LD_PRELOAD cannot name " + library);
  } else if (Variable("LD_PRELOAD").find(library) == std::string::npos) {
    // The agent goes after the user's libraries, because a sanitizer's runtime must be first.
    const std::string before = Variable("LD_PRELOAD");
    setenv("LD_PRELOAD", (before.empty() ? library : before + ":" + library).c_str(), 1);
    PrependToVariable("ASAN_OPTIONS", "verify_asan_link_order=0");
  }
  return settings;
}

// Warns about -E, -I and -S, which make Python skip PYTHONPATH or sitecustomize, and so the agent.
void WarnIfIsolated(const std::vector<std::string>& command) {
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

// Forwards signals until `child` ends, and returns its wait status.
int Supervise(pid_t child, const sigset_t& signals, const GroupSignalProbe& probe,
              DeathWatch& deaths) {
  while (true) {
    siginfo_t info{};
    if (sigwaitinfo(&signals, &info) < 0) continue;
    if (info.si_signo == SIGCHLD) {
      if (const std::optional<int> status = deaths.Reap()) return *status;
      continue;
    }
    // A signal to the whole group, such as a terminal's Ctrl-C, has reached the child already.
    if (!probe.AlsoReceived(info.si_signo) || getpgid(child) != getpgrp())
      kill(child, info.si_signo);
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

// Runs the command, forwards signals to it, and waits briefly for its reports to be delivered.
// Returns its exit status. If a signal ended the command, the same signal ends this process.
absl::StatusOr<int> RunUnderAgent(const RunOptions& options, const Settings& flags, Console&) {
  TREEFALL_ASSIGN(const fs::path package, FindPackage());
  ExportFlags(options, flags);
  const agent::Settings settings = PrepareEnvironment(package);
  const std::string error_text = agent::ValidateSettings(settings);
  WarnIfIsolated(options.command);
  DeathWatch deaths(options.command[0],
                    error_text.empty() ? std::optional(settings) : std::nullopt);
  if (deaths.is_static()) Warn("a static program takes no agent, so a crash will have no frames");

  // Job control stops this process along with its child, as the shell expects.
  sigset_t signals;
  sigset_t mask_before;
  sigfillset(&signals);
  for (const int signal : {SIGTSTP, SIGTTIN, SIGTTOU}) sigdelset(&signals, signal);
  sigprocmask(SIG_BLOCK, &signals, &mask_before);
  const auto child_action_before = std::signal(SIGCHLD, SIG_DFL);
  const GroupSignalProbe probe;
  const pid_t parent = getpid();
  const pid_t child = fork();
  if (child < 0) return absl::InternalError(absl::StrCat("cannot fork: ", std::strerror(errno)));
  if (child == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);  // SIGKILL cannot be forwarded.
    if (getppid() != parent) _exit(kCannotExecute);
    std::signal(SIGCHLD, child_action_before);
    sigprocmask(SIG_SETMASK, &mask_before, nullptr);
    deaths.socket().ExportToEnvironment();
    Execute(options.command);
  }
  deaths.Start(child);
  const int status = Supervise(child, signals, probe, deaths);
  if (WIFSIGNALED(status) && !error_text.empty()) Warn(error_text + ". Nothing was reported");
  spool::AwaitDelivery(settings.delivery.spool, settings.delivery.destination);
  return WIFSIGNALED(status) ? EndBySignal(WTERMSIG(status)) : WEXITSTATUS(status);
}

}  // namespace

Command RunCommand() {
  const auto options = std::make_shared<RunOptions>();
  return {
      .name = "run",
      .summary = "Run an unchanged program under the agent",
      .details =
          "The program keeps its input, output and traceback. Signals are passed on to it, "
          "and treefall exits as it does.",
      .examples = {{"treefall run -- python app.py", "Report what a script does not catch"},
                   {"treefall run -- ./server", "Report a native program's crashes"},
                   {"treefall run --release 1.4.2 --in-app-exclude vendor -- gunicorn shop.wsgi",
                    "Name the release, and a package that is not your own"}},
      .flags = {{"--release", "NAME", "The version of the program (TREEFALL_RELEASE)",
                 &options->release},
                {"--environment", "NAME", "Such as production (TREEFALL_ENVIRONMENT)",
                 &options->environment},
                {"--spool", "FOLDER", "Where reports wait to be sent (TREEFALL_SPOOL)",
                 &options->spool},
                {"--in-app", "LIST",
                 "The application's own packages or folders, comma-separated (TREEFALL_IN_APP)",
                 &options->in_app},
                {"--in-app-exclude", "LIST",
                 "Packages or folders to treat as libraries (TREEFALL_IN_APP_EXCLUDE)",
                 &options->in_app_exclude},
                {"--secrets", "LIST", "More names whose values are masked (TREEFALL_SECRETS)",
                 &options->secrets},
                {"--not-secrets", "LIST", "Names whose values are harmless (TREEFALL_NOT_SECRETS)",
                 &options->not_secrets}},
      .program = &options->command,
      .run = WithOptions(RunUnderAgent, options),
  };
}

}  // namespace treefall::cli
