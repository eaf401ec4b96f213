// treefall-inspector: reads a process that has crashed or stalled, and spools a report. An agent
// starts it, with its settings in the environment.
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <filesystem>
#include <string>
#include <vector>

#include "absl/strings/numbers.h"
#include "agent/inspect/inspector.h"
#include "agent/spool/system.h"

namespace {

// Resets the session, signal state and limits that were inherited from the application.
void ResetInheritedState() {
  setsid();
  for (const int number : {SIGALRM, SIGCHLD}) std::signal(number, SIG_DFL);
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, nullptr);
  treefall::spool::RaiseSoftLimits();
}

}  // namespace

int main(int argc, char** argv) {
  using namespace treefall;
  const std::vector<std::string> arguments(argv, argv + argc);
  const agent::Settings settings =
      agent::SettingsFromEnvironment(std::filesystem::path(arguments.at(0)).parent_path());
  int pid = 0, segment = 0;
  int64_t millis = 0;
  const bool is_watch =
      argc == 5 && arguments[1] == "watch" && absl::SimpleAtoi(arguments[2], &pid) &&
      absl::SimpleAtoi(arguments[3], &segment) && absl::SimpleAtoi(arguments[4], &millis);
  const bool is_standby =
      argc == 3 && arguments[1] == "standby" && absl::SimpleAtoi(arguments[2], &segment);
  if (!is_watch && !is_standby && (argc != 2 || arguments[1] != "crash")) {
    std::fputs("An agent starts this program. To read a process, run: treefall attach PID\n",
               stderr);
    return 2;
  }
  if (!agent::ValidateSettings(settings).empty()) return 1;
  ResetInheritedState();
  if (is_standby) return inspect::StandByForCrashes(segment, settings);
  return is_watch ? inspect::WatchForHangs(pid, segment, millis, settings)
                  : inspect::InspectCrash(settings);
}
