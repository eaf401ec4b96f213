#include <sys/mman.h>
#include <sys/shm.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstring>
#include <thread>

#include "agent/core/pulse.h"
#include "agent/inspect/attach.h"
#include "agent/inspect/inspector.h"
#include "agent/inspect/proc.h"
#include "agent/inspect/report_builder.h"

namespace treefall::inspect {
namespace {

void ReportHang(pid_t pid, const agent::Pulse& pulse, int64_t millis,
                const agent::Settings& settings) {
  Occasion occasion = Hang(static_cast<pid_t>(pulse.thread), millis);
  occasion.tags = agent::ParseTags({pulse.tags, strnlen(pulse.tags, sizeof pulse.tags)});
  absl::StatusOr<Attached> attached = Attach(pid, occasion, settings);
  if (absl::IsNotFound(attached.status())) return;
  SpoolReport(attached.ok()
                  ? std::move(attached->report)
                  : ReportUnread(pid, occasion, std::string(attached.status().message()), settings),
              settings);
}

}  // namespace

int WatchForHangs(pid_t pid, int segment, int64_t millis, const agent::Settings& settings) {
  const void* shared = shmat(segment, nullptr, SHM_RDONLY);
  if (shared == MAP_FAILED) return 0;  // The process has ended already.
  const auto& pulse = *static_cast<const agent::Pulse*>(shared);
  const int64_t step = std::clamp<int64_t>(millis / 10, 5, 500);
  uint64_t beats = pulse.beats;
  // Counted in steps and not by a clock, so that a frozen container or a sleeping host adds none.
  int64_t silent = 0;
  bool is_reported = false;
  while (true) {
    std::this_thread::sleep_for(std::chrono::milliseconds(step));
    shmid_ds status{};
    if (shmctl(segment, IPC_STAT, &status) != 0 || status.shm_nattch < 2) return 0;
    if (const uint64_t now = pulse.beats; std::exchange(beats, now) != now) {
      silent = 0;
      is_reported = false;
    } else if (is_reported) {
      continue;
    } else if (const std::string state = StatusOf(pid, "State");
               state.starts_with('T') || state.starts_with('t')) {
      silent = 0;  // Someone has stopped it, as with Ctrl-Z or a debugger.
    } else if (silent += step; silent >= millis) {
      // In a child, whose end lets go of any thread that was too deep in the kernel to stop.
      const pid_t child = fork();
      if (child == 0) {
        ReportHang(pid, pulse, millis, settings);
        _exit(0);
      }
      is_reported = child > 0 && waitpid(child, nullptr, 0) == child;
    }
  }
}

}  // namespace treefall::inspect
