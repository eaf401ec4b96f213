#include "agent/inspect/inspector.h"

#include <sys/mman.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstring>
#include <filesystem>
#include <thread>

#include "agent/core/watchdog.h"
#include "agent/crash/inspector_protocol.h"
#include "agent/crash/syscalls.h"
#include "agent/inspect/attach.h"
#include "agent/inspect/claim.h"
#include "agent/inspect/file_access.h"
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
constexpr int kStandbyPollMillis = 1000;
constexpr size_t kMaxMechanismBytes = 64;
constexpr size_t kMaxTagsBytes = sizeof(agent::SharedHeartbeat::tags);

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

struct ReceivedCrash {
  agent::CrashRecord record{};
  pid_t server = 0;
  spool::ScopedFd maps;
};

std::optional<ReceivedCrash> ReceiveCrash(int channel) {
  ReceivedCrash crash;
  alignas(cmsghdr) char control[CMSG_LEN(sizeof(int))];
  iovec bytes{&crash.record, sizeof crash.record};
  msghdr message{
      .msg_iov = &bytes, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
  const ssize_t size = recvmsg(channel, &message, MSG_CMSG_CLOEXEC);
  if (const cmsghdr* rights = size >= 0 ? CMSG_FIRSTHDR(&message) : nullptr)
    crash.maps = spool::ScopedFd(*reinterpret_cast<const int*>(CMSG_DATA(rights)));
  ucred peer{};
  socklen_t peer_size = sizeof peer;
  getsockopt(channel, SOL_SOCKET, SO_PEERCRED, &peer, &peer_size);
  crash.server = peer.pid;
  return size == sizeof crash.record ? std::optional(std::move(crash)) : std::nullopt;
}

// Whether the process has called chroot. /proc then gives its paths from the inspector's root.
bool HasChangedRoot(const Target& target) {
  std::error_code error;
  return std::filesystem::read_symlink(target.Root(), error) != "/" && !error;
}

// `earlier_maps` is used if the process's current mappings cannot be read.
void ReportCrash(const ReceivedCrash& crash, const std::string& earlier_maps,
                 const agent::Settings& settings) {
  alarm(kInspectorTimeoutSeconds);
  const agent::CrashRecord& record = crash.record;
  const auto thread = static_cast<pid_t>(record.thread.id);
  const bool has_ended = record.ended_process_start_millis != 0;
  Target target = TargetOfProcess(has_ended ? crash.server : record.pid);
  if (HasChangedRoot(target)) target.proc.clear();
  target.memory = Memory(RequestPage);
  // The threads stay suspended until the report is spooled, so that none can end the process first.
  std::optional<ScopedProcessSuspend> suspend;
  if (has_ended) {
    target.pid = record.pid;
    target.loaded_before_nanos = (record.ended_process_start_millis + 1) * 1'000'000;
    target.threads.clear();
    target.gaps.emplace_back(
        "the process ended inside its own signal handler, so other threads have no native frames");
  } else {
    suspend.emplace(target, thread);
  }
  std::string maps = ReadAll(crash.maps.get());
  if (maps.empty()) maps = ReadAll(absl::StrCat("/proc/", crash.server, "/maps"));
  target.mappings = ParseMappings(maps.empty() ? earlier_maps : maps);
  if (target.mappings.empty()) {
    target.gaps.emplace_back("/proc could not be read, so no code has a name");
  } else if (target.executable.empty()) {
    target.executable = target.mappings.front().path;
  }

  UseCrashRegisters(record.thread, target);
  using LateThreads = std::array<CrashedThread, agent::kMaxLateThreads>;
  const LateThreads late =
      target.memory.Read<LateThreads>(record.late_threads).value_or(LateThreads());
  for (const CrashedThread& each : late) UseCrashRegisters(each, target);

  Trigger trigger =
      Crash(target.memory.CString(record.mechanism, kMaxMechanismBytes), thread, record.signal);
  if (record.signal.si_signo == 0) trigger.signal.reset();
  trigger.tags = agent::ParseTags(target.memory.CString(record.tags, kMaxTagsBytes));
  trigger.is_from_agent = true;
  Inspection inspection(target, settings);
  inspection.Read(std::move(trigger));
  const bool is_duplicate = inspection.trigger().is_duplicate;
  v1::Report report;
  {
    // The mapped binaries are open by now. The process chooses the names of all other files, such
    // as its sources, so a standby inspector must not read them as root.
    const ScopedPeerFileAccess access(kChannelFd);
    report = std::move(inspection).Finish();
  }
  if (ClaimDeath(report, record.signal) && !is_duplicate) SpoolReport(std::move(report), settings);
}

// Whether the sender may have the process in its record read with the inspector's privileges.
bool IsOwnProcess(const ReceivedCrash& crash) {
  const pid_t pid = crash.record.pid;
  return crash.record.ended_process_start_millis != 0 ||
         (ParentOf(crash.server) == pid &&
          StatusField(crash.server, "Uid") == StatusField(pid, "Uid"));
}

// Whether a process other than this one still has the shared memory.
bool IsInUse(int segment) {
  shmid_ds status{};
  return shmctl(segment, IPC_STAT, &status) == 0 && status.shm_nattch > 1;
}

}  // namespace

int InspectCrash(const agent::Settings& settings) {
  const std::optional<ReceivedCrash> crash = ReceiveCrash(kChannelFd);
  if (crash) ReportCrash(*crash, "", settings);
  return crash ? 0 : 1;
}

int StandByForCrashes(int segment, const agent::Settings& settings) {
  const void* key = shmat(segment, nullptr, SHM_RDONLY);
  if (key == MAP_FAILED) return 0;  // The process has ended already.
  const std::string earlier_maps = ReadAll(spool::ScopedFd(agent::kMapsFd).get());
  while (IsInUse(segment)) {
    while (waitpid(-1, nullptr, WNOHANG) > 0) continue;
    if (!agent::AwaitInput(kChannelFd, kStandbyPollMillis)) continue;
    const spool::ScopedFd channel(accept4(kChannelFd, nullptr, nullptr, SOCK_CLOEXEC));
    if (!agent::AwaitInput(channel.get(), kStandbyPollMillis)) continue;
    const std::optional<ReceivedCrash> crash = ReceiveCrash(channel.get());
    if (!crash || crash->record.key != *static_cast<const agent::StandbyKey*>(key) ||
        !IsOwnProcess(*crash) || fork() != 0) {
      continue;
    }
    dup2(channel.get(), kChannelFd);
    ReportCrash(*crash, earlier_maps, settings);
    _exit(0);
  }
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
    if (!IsInUse(segment)) return 0;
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
