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

#include "agent/core/run_mark.h"
#include "agent/core/watchdog.h"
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

// Longer than the signal handler's timeout. The inspector must exit eventually, because the process
// that it traces cannot be reaped until then.
constexpr unsigned kInspectorTimeoutSeconds = 60;

bool RequestPage(uint64_t address, char* page) {
  return send(kChannelFd, &address, sizeof address, MSG_NOSIGNAL) == sizeof address &&
         recv(kChannelFd, page, agent::kPageBytes, 0) == agent::kPageBytes;
}

// Gives a thread that is in the signal handler the registers that it had when the signal arrived.
void UseCrashRegisters(const CrashedThread& crashed, Target& target) {
  const std::optional<Registers> registers = ReadSignalContext(
      target.memory, crashed.context + offsetof(ucontext_t, uc_mcontext), crashed.thread_pointer);
  if (crashed.id == 0 || !registers) return;
  const auto id = static_cast<pid_t>(crashed.id);
  const auto known = std::ranges::find(target.threads, id, &ThreadState::id);
  ThreadState& thread = known != target.threads.end() ? *known : target.threads.emplace_back();
  thread.id = id;
  thread.registers = registers;
}

void ReportHang(pid_t pid, const agent::SharedHeartbeat& heartbeat, int64_t millis,
                const agent::Settings& settings) {
  Trigger trigger = Hang(static_cast<pid_t>(heartbeat.thread), millis);
  trigger.tags = agent::ParseTags({heartbeat.tags, strnlen(heartbeat.tags, sizeof heartbeat.tags)});
  trigger.is_from_agent = true;
  absl::StatusOr<Attached> attached = Attach(pid, trigger, settings);
  if (absl::IsNotFound(attached.status())) return;
  SpoolReport(attached.ok() ? std::move(attached->report)
                            : ReportWithoutFrames(
                                  pid, trigger, std::string(attached.status().message()), settings),
              settings);
}

}  // namespace

int InspectCrash(const agent::Settings& settings) {
  alarm(kInspectorTimeoutSeconds);
  agent::CrashRecord record{};
  if (recv(kChannelFd, &record, sizeof record, 0) != sizeof record) return 1;
  Target target = TargetOfProcess(record.pid);
  target.memory = Memory(RequestPage);
  // The threads stay suspended until the report is spooled, so that none can end the process first.
  const ScopedProcessSuspend suspend(target, static_cast<pid_t>(record.thread.id));
  target.mappings = ParseMappings(ReadAll(agent::kMapsFd));
  if (target.mappings.empty()) target.gaps.emplace_back("/proc is missing, so no code has a name");
  if (target.executable.empty() && !target.mappings.empty()) {
    target.executable = target.mappings.front().path;
  }

  UseCrashRegisters(record.thread, target);
  using LateThreads = std::array<CrashedThread, agent::kMaxLateThreads>;
  const LateThreads late =
      target.memory.Read<LateThreads>(record.late_threads).value_or(LateThreads());
  for (const CrashedThread& thread : late) UseCrashRegisters(thread, target);

  Trigger trigger = Crash("signal", static_cast<pid_t>(record.thread.id), record.signal);
  if (const char* tags = std::getenv(agent::kTagsVariable)) trigger.tags = agent::ParseTags(tags);
  trigger.is_from_agent = true;
  Inspection inspection(target, settings);
  inspection.Read(std::move(trigger));
  SpoolReport(std::move(inspection).Finish(), settings);
  agent::RunMark::Set(record.pid);
  return 0;
}

int WatchForHangs(pid_t pid, int segment, int64_t millis, const agent::Settings& settings) {
  const void* shared = shmat(segment, nullptr, SHM_RDONLY);
  if (shared == MAP_FAILED) return 0;  // The process has ended already.
  const auto& heartbeat = *static_cast<const agent::SharedHeartbeat*>(shared);
  const int64_t step = std::clamp<int64_t>(millis / 10, 5, 500);
  uint64_t beats = heartbeat.beats;
  // Counts polls rather than clock time, so that a frozen container or suspended host is no hang.
  int64_t silent_millis = 0;
  bool is_reported = false;
  while (true) {
    std::this_thread::sleep_for(std::chrono::milliseconds(step));
    shmid_ds status{};
    if (shmctl(segment, IPC_STAT, &status) != 0 || status.shm_nattch < 2) return 0;
    if (const uint64_t now = heartbeat.beats; std::exchange(beats, now) != now) {
      silent_millis = 0;
      is_reported = false;
    } else if (is_reported) {
      continue;
    } else if (const std::string state = StatusField(pid, "State");
               state.starts_with('T') || state.starts_with('t')) {
      silent_millis = 0;  // The process was stopped on purpose, as by Ctrl-Z or a debugger.
    } else if (silent_millis += step; silent_millis >= millis) {
      // Reports from a child, whose exit releases any thread that was stuck in the kernel.
      const pid_t child = fork();
      if (child == 0) {
        ReportHang(pid, heartbeat, millis, settings);
        _exit(0);
      }
      is_reported = child > 0 && waitpid(child, nullptr, 0) == child;
    }
  }
}

}  // namespace treefall::inspect
