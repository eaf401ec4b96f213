// treefall-monitor does the waiting that an agent has no thread for. Agents start it.
//   courier SPOOL SERVER PROJECT   Runs the courier, and replaces it if it is killed.
//   watch SPOOL PID AUDIENCE       Warns of an outage on the standard error of the process PID.
// `courier` with PID AUDIENCE at the end does both.
// It is a small program of its own, so that the out-of-memory killer has no reason to choose it.
#include <poll.h>
#include <spawn.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <string>

#include "agent/spool/control.h"
#include "agent/spool/outage.h"
#include "agent/spool/segment.h"

namespace treefall::spool {
namespace {

constexpr int kRestartDelayMillis = 1000;
// This many deaths in a row, of couriers that ran for under a minute, are an outage. Each further
// death adds to the delay.
constexpr int kMaxEarlyDeaths = 10;
constexpr int kMaxRestartDelayMillis = 300'000;
constexpr int64_t kEarlyMillis = 60'000;

// Longer than any call of the courier's takes to fail.
constexpr int64_t kMaxWatchMillis = kWatchMillis + 90'000;
constexpr int kPollMillis = 50;

// Whether a killed courier left work that no other courier has taken on.
bool NeedsCourier(const Control& control, const Destination& destination) {
  const ScopedFd lock = control.LockAsCourier();
  if (!lock || control.IsDeleted()) return false;
  control->courier = CourierState::kAbsent;  // From here on, a writer starts a courier itself.
  control->launched_at_ms = 0;
  return HasWorkForCourier(control.folder(), destination) ||
         control->lost != control->lost_delivered;
}

int SuperviseCourier(const Control& control, std::string courier, char* server, char* project) {
  std::string folder = control.folder();
  char* const arguments[] = {courier.data(), folder.data(), server, project, nullptr};
  for (int deaths = 0;;) {
    const int64_t started = CoarseMillis();
    pid_t pid = 0;
    if (const int error =
            posix_spawn(&pid, courier.c_str(), nullptr, nullptr, arguments, environ)) {
      control.GiveUp("cannot start " + courier + ": " + std::strerror(error));
      return 1;
    }
    int status = 0;
    for (pid_t ended = 0; ended != pid && ended >= 0;) ended = wait(&status);  // Or the watch.
    // The dynamic linker exits with this status.
    if (WIFEXITED(status) && WEXITSTATUS(status) == 127)
      control.GiveUp("cannot start " + courier + ": it cannot load its libraries");
    if (WIFEXITED(status)) return WEXITSTATUS(status);
    deaths = CoarseMillis() - started < kEarlyMillis ? deaths + 1 : 1;
    if (deaths >= kMaxEarlyDeaths)
      control.GiveUp(std::string("the courier keeps dying: ") + strsignal(WTERMSIG(status)));
    const int delay = kRestartDelayMillis * std::max(1, deaths - kMaxEarlyDeaths);
    poll(nullptr, 0, std::min(delay, kMaxRestartDelayMillis));
    if (!NeedsCourier(control, {server, project})) return 0;
    control->launched_at_ms = CoarseMillis();
  }
}

// Sleeps briefly. A zombie counts as ended, because its parent may be reading this process's
// standard error to its end.
bool HasEnded(pid_t pid, const ScopedFd& pidfd) {
  pollfd ended{.fd = pidfd.get(), .events = POLLIN};
  if (poll(&ended, 1, kPollMillis) > 0) return true;
  if (pidfd) return false;
  std::string status;  // Linux before 5.3 has no pidfd.
  std::getline(std::ifstream("/proc/" + std::to_string(pid) + "/stat"), status);
  return status.empty() || status.substr(status.rfind(')') + 1).starts_with(" Z");
}

// Whether the process has closed or replaced its standard error. Its parent may be waiting for the
// end of that pipe.
bool HasLeftStandardError(pid_t pid) {
  struct stat ours{}, theirs{};
  if (stat("/proc/self/fd/2", &ours) != 0) return false;
  if (stat(("/proc/" + std::to_string(pid) + "/fd/2").c_str(), &theirs) != 0)
    return errno == ENOENT;
  return ours.st_dev != theirs.st_dev || ours.st_ino != theirs.st_ino;
}

int Watch(const Control& control, pid_t pid, uint64_t audience) {
  const ScopedFd pidfd(static_cast<int>(syscall(SYS_pidfd_open, pid, 0)));
  const int64_t start = CoarseMillis();
  const uint32_t first_progress = control->progress;
  uint32_t progress = first_progress;
  while (!HasEnded(pid, pidfd) && !HasLeftStandardError(pid)) {
    if (control.IsDeleted()) return 0;
    if (IsOutageSince(control, first_progress) && WarnOfOutage(control, audience)) return 0;
    const int64_t elapsed = CoarseMillis() - start;
    if (elapsed <= kWatchMillis) progress = control->progress;
    // The last report that this watch covers may still be on its way.
    const bool is_settled =
        control->courier != CourierState::kBusy || control->progress != progress;
    if (elapsed > (is_settled && !IsOutage(control->daemon) ? kWatchMillis : kMaxWatchMillis))
      break;
  }
  WarnOfOutage(control, audience);  // There is no time to wait for another attempt.
  return 0;
}

}  // namespace
}  // namespace treefall::spool

int main(int argc, char** argv) {
  using namespace treefall::spool;
  const std::string mode = argc == 5 || argc == 7 ? argv[1] : "";
  if (mode != "courier" && mode != "watch") {
    std::fputs("An agent starts this program. To check delivery, run: treefall doctor\n", stderr);
    return 2;
  }
  const std::optional<Control> control = Control::Open(argv[2]);
  if (!control) return 1;
  if (mode == "watch" || (argc == 7 && fork() == 0)) {
    return Watch(*control, static_cast<pid_t>(std::strtol(argv[argc - 2], nullptr, 10)),
                 std::strtoull(argv[argc - 1], nullptr, 10));
  }
  dup2(STDOUT_FILENO, STDERR_FILENO);  // Only the watch may hold the program's standard error.
  const std::string self = argv[0];
  const int status = SuperviseCourier(
      *control, self.substr(0, self.rfind('/') + 1) + "treefall-courier", argv[3], argv[4]);
  wait(nullptr);  // A program that adopts orphans must not get the watch.
  return status;
}
