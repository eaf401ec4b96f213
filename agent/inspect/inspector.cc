#include "agent/inspect/inspector.h"

#include <sys/mman.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdlib>
#include <cstring>
#include <thread>

#include "agent/core/pulse.h"
#include "agent/core/run_mark.h"
#include "agent/crash/inspector_protocol.h"
#include "agent/inspect/attach.h"
#include "agent/inspect/inspection.h"
#include "agent/inspect/proc.h"
#include "agent/inspect/process_suspend.h"
#include "agent/inspect/report_builder.h"

namespace treefall::inspect {
namespace {

using agent::CrashedThread;
using agent::kChannelFd;

// Past the handler's own patience. A traced process cannot be reaped until this one ends.
constexpr unsigned kMostSeconds = 60;

bool AskForPage(uint64_t address, char* page) {
  return send(kChannelFd, &address, sizeof address, MSG_NOSIGNAL) == sizeof address &&
         recv(kChannelFd, page, agent::kPageBytes, 0) == agent::kPageBytes;
}

// A thread in the handler is shown where the signal found it.
void PlaceAtCrash(const CrashedThread& crashed, Target& target) {
  const auto context =
      target.memory.Read<mcontext_t>(crashed.context + offsetof(ucontext_t, uc_mcontext));
  if (crashed.id == 0 || !context) return;
  const auto id = static_cast<pid_t>(crashed.id);
  const auto known = std::ranges::find(target.threads, id, &ThreadState::id);
  ThreadState& thread = known != target.threads.end() ? *known : target.threads.emplace_back();
  thread.id = id;
  thread.registers = Registers::Of(*context, crashed.thread_pointer);
}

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

int InspectCrash(const agent::Settings& settings) {
  alarm(kMostSeconds);
  agent::CrashRecord record{};
  if (recv(kChannelFd, &record, sizeof record, 0) != sizeof record) return 1;
  Target target = TargetOfProcess(record.pid);
  target.memory = Memory(AskForPage);
  // Until the end, so that no other thread gets to end the process in some other way.
  const Freeze freeze(target, static_cast<pid_t>(record.thread.id));
  target.mappings = ParseMappings(ReadAll(agent::kMapsFd));
  if (target.mappings.empty()) target.gaps.emplace_back("/proc is missing, so no code has a name");
  if (target.executable.empty() && !target.mappings.empty()) {
    target.executable = target.mappings.front().path;
  }

  PlaceAtCrash(record.thread, target);
  using LateThreads = std::array<CrashedThread, agent::kMostLateThreads>;
  const LateThreads late =
      target.memory.Read<LateThreads>(record.late_threads).value_or(LateThreads());
  for (const CrashedThread& thread : late) PlaceAtCrash(thread, target);

  Occasion occasion = Crash("signal", static_cast<pid_t>(record.thread.id), record.signal);
  if (const char* tags = std::getenv(agent::kTagsVariable)) occasion.tags = agent::ParseTags(tags);
  Inspection inspection(target, settings);
  inspection.Read(std::move(occasion));
  SpoolReport(std::move(inspection).Finish(), settings);
  agent::RunMark::Set(record.pid);
  return 0;
}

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
