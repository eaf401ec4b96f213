#include "agent/spool/outage.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <tuple>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "agent/spool/segment.h"

namespace treefall::spool {

void Warn(std::string_view message) {
  pollfd output{.fd = STDERR_FILENO, .events = POLLOUT};
  if (poll(&output, 1, 0) != 1 || output.revents != POLLOUT) return;
  const std::string line = std::string("treefall: ").append(message) + "\n";
  std::ignore = write(STDERR_FILENO, line.data(), line.size());
}

bool IsOutage(DaemonState state) {
  return state != DaemonState::kPresumedUp && state != DaemonState::kUp &&
         state != DaemonState::kBusy;
}

bool IsOutageSince(const Control& control, uint32_t since) {
  const bool has_tried = control->progress != since;  // Read first, as the courier writes it last.
  return IsOutage(control->daemon) && (has_tried || !control.HasCourier());
}

uint64_t Audience() {
  struct statx file{};
  // The time of birth tells a new file from a deleted one that had its inode.
  statx(STDERR_FILENO, "", AT_EMPTY_PATH, STATX_INO | STATX_BTIME, &file);
  const uint64_t facts[] = {file.stx_dev_major, file.stx_dev_minor, file.stx_ino,
                            file.stx_btime.tv_nsec, static_cast<uint64_t>(getpgrp())};
  return XXH3_64bits(facts, sizeof facts);
}

bool WarnOfOutage(const Control& control, uint64_t audience, bool is_last_chance) {
  const DaemonState state = control->daemon;
  if (!IsOutage(state) || (state == DaemonState::kDown && !is_last_chance)) return false;
  const bool is_token = state == DaemonState::kRefusesToken;
  const uint64_t key = audience + (is_token ? 1 : 0);
  if (control->warned[key % std::size(control->warned)].exchange(key) == key) return true;
  const std::string where = "; reports wait in " + control.folder();
  Warn((is_token ? "the daemon refuses this token (" + control.Cause() + ")" + where +
                       " until a program runs with a TREEFALL_TOKEN that it takes"
                 : control.Cause() + where) +
       "; `treefall doctor` checks each step");
  return true;
}

bool AwaitAtExit(const Control& control, const Destination& destination, int64_t deadline,
                 const std::function<bool()>& is_pending) {
  constexpr int64_t kAttemptMillis = 250;
  const int64_t start = CoarseMillis();
  const uint32_t first = control->progress;
  for (uint32_t progress = first; is_pending(); progress = control->progress) {
    if (progress == first) control.WakeCourier();
    DaemonState state = control->daemon;
    const int64_t now = CoarseMillis();
    if (state != DaemonState::kPresumedUp && state != DaemonState::kUp) {
      // The state may be from before the daemon came back.
      if (progress != first || now >= std::min(start + kAttemptMillis, deadline))
        return is_pending();
    } else if (now >= deadline) {
      // Spare the next process this wait. The courier's next attempt sets the state again.
      const bool is_silent = state == DaemonState::kPresumedUp && control.HasCourier();
      if (is_silent) control.SetCause("no daemon answers at " + destination.server);
      control->daemon.compare_exchange_strong(state,
                                              is_silent ? DaemonState::kDown : DaemonState::kBusy);
      return true;
    }
    control.AwaitProgress(progress, std::min(deadline - now, kAttemptMillis));
  }
  return false;
}

void AwaitDelivery(const std::string& chosen, const Destination& destination) {
  const int64_t deadline = CoarseMillis() + kExitWaitMillis;
  for (const std::string& folder : SpoolPaths(chosen, destination)) {
    if (!IsPrivateFolder(folder)) continue;
    const std::optional<Control> control = Control::Open(folder);
    const auto is_pending = [&] { return HasUndelivered(folder); };
    if (control && AwaitAtExit(*control, destination, deadline, is_pending))
      WarnOfOutage(*control, Audience(), true);
  }
}

}  // namespace treefall::spool
