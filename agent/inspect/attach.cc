#include "agent/inspect/attach.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "agent/crash/inspector_protocol.h"
#include "agent/inspect/inspection.h"
#include "agent/inspect/proc.h"
#include "agent/inspect/process_suspend.h"
#include "agent/spool/system.h"

namespace treefall::inspect {

absl::StatusOr<Attached> Attach(pid_t pid, Trigger trigger, const agent::Settings& settings,
                                FetchFile fetch) {
  pid_t process = 0;  // `pid` may be the id of any thread of the process.
  if (!absl::SimpleAtoi(StatusField(pid, "Tgid"), &process)) {
    return absl::NotFoundError(absl::StrCat("there is no process ", pid));
  }
  if (process == getpid()) return absl::InvalidArgumentError("a process cannot attach to itself");
  Target target = TargetOfProcess(process);
  // A main thread that exited before the others has no memory in /proc, so use a live thread.
  const auto alive = std::ranges::find_if_not(target.threads, HasEnded, &ThreadState::id);
  if (alive == target.threads.end()) {
    return absl::NotFoundError(absl::StrCat("process ", pid, " has ended"));
  }
  const std::string folder = absl::StrCat("/proc/", alive->id);
  const spool::ScopedFd memory(open((folder + "/mem").c_str(), O_RDONLY | O_CLOEXEC));
  if (!memory && errno != ESRCH && errno != ENOENT) {
    return absl::PermissionDeniedError(absl::StrCat(
        "may not read process ", pid, " (", std::strerror(errno),
        "); run as root, or as its user where kernel.yama.ptrace_scope is 0, and give a container "
        "CAP_SYS_PTRACE"));
  }
  target.mappings = ParseMappings(ReadAll(folder + "/maps"));
  if (target.mappings.empty() && HasEnded(alive->id)) {
    return absl::NotFoundError(absl::StrCat("process ", pid, " has ended"));
  }
  if (target.mappings.empty()) {
    return absl::FailedPreconditionError(
        absl::StrCat("process ", pid, " has no memory: it is the kernel's, or has ended"));
  }
  target.memory = Memory([&](uint64_t address, char* page) {
    return pread(memory.get(), page, agent::kPageBytes, static_cast<off_t>(address)) > 0;
  });
  target.resumes = true;

  Inspection inspection(target, settings);
  const auto stopped = std::chrono::steady_clock::now();
  {
    const ScopedProcessSuspend suspend(target);
    inspection.Read(std::move(trigger));
  }
  const auto pause = std::chrono::steady_clock::now() - stopped;
  target.fetch = std::move(fetch);
  return Attached{std::move(inspection).Finish(), pause};
}

v1::Report ReportWithoutFrames(pid_t pid, Trigger trigger, std::string why,
                               const agent::Settings& settings) {
  Target target{.pid = pid, .gaps = {std::move(why)}};
  Inspection inspection(target, settings);
  inspection.Read(std::move(trigger));
  return std::move(inspection).Finish();
}

}  // namespace treefall::inspect
