#include "ui-cli/run/process_tree.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <filesystem>
#include <optional>

#include "absl/strings/str_cat.h"
#include "agent/inspect/proc.h"

namespace treefall::cli {
namespace {

// Each process takes a descriptor, and the usual limit is 1,024.
constexpr size_t kMaxWatchedProcesses = 512;

// The first version of the kernel's `struct pidfd_info`, which older headers lack.
struct PidfdInfo {
  uint64_t mask;
  uint64_t cgroup;
  uint32_t ids[11];
  int32_t wait_status;
};
constexpr uint64_t kPidfdHasWaitStatus = 1 << 3;
constexpr unsigned long kPidfdGetInfo = _IOWR(0xFF, 11, PidfdInfo);

bool HasExited(int descriptor) {
  pollfd process{.fd = descriptor, .events = POLLIN};
  return poll(&process, 1, 0) > 0;
}

// In another namespace, a process cannot say that its agent has reported it, or not under this pid.
bool IsInOtherNamespace(pid_t pid) {
  return std::ranges::any_of(std::array{"/ns/pid", "/ns/net"}, [&](const char* link) {
    std::error_code error;
    const auto other = std::filesystem::read_symlink(absl::StrCat("/proc/", pid, link), error);
    return !error &&
           other != std::filesystem::read_symlink(absl::StrCat("/proc/self", link), error);
  });
}

// Returns 0 if the status is not known.
int WaitStatusOf(pid_t pid, int descriptor) {
  const std::optional<inspect::ProcessState> zombie = inspect::StateOf(pid);
  PidfdInfo info{.mask = kPidfdHasWaitStatus};
  if (ioctl(descriptor, kPidfdGetInfo, &info) == 0 && (info.mask & kPidfdHasWaitStatus) != 0)
    return info.wait_status;
  return zombie && zombie->state == 'Z' ? zombie->wait_status : 0;
}

}  // namespace

void ProcessTree::Scan(pid_t root) {
  std::vector<pid_t> pending;
  const auto watch = [&](pid_t pid) {
    if (watched_.size() == kMaxWatchedProcesses || watched_.contains(pid)) return;
    spool::ScopedFd descriptor(static_cast<int>(syscall(SYS_pidfd_open, pid, 0)));
    if (!descriptor || HasExited(descriptor.get())) return;
    watched_[pid].descriptor = std::move(descriptor);
    pending.push_back(pid);
  };
  for (const auto& [pid, process] : watched_) pending.push_back(pid);
  watch(root);
  while (!pending.empty()) {
    const pid_t pid = pending.back();
    pending.pop_back();
    Watched& process = watched_[pid];
    const std::optional<inspect::ProcessState> state = inspect::StateOf(pid);
    if (!state || HasExited(process.descriptor.get())) continue;
    process.notice.reset();
    // A helper may be an inner `treefall run`, which watches its own tree.
    if (inspect::IsHelperName(state->name) || IsInOtherNamespace(pid)) continue;
    process.notice = agent::NoticeOfDeath(pid, 0);
    process.notice->parent = state->parent;
    for (const auto& [child, thread] : inspect::ListChildren(pid)) watch(child);
  }
}

std::vector<agent::RunNotice> ProcessTree::TakeDeaths() {
  std::vector<agent::RunNotice> deaths;
  std::erase_if(watched_, [&](const auto& each) {
    const auto& [pid, process] = each;
    if (!HasExited(process.descriptor.get())) return false;
    const int status = WaitStatusOf(pid, process.descriptor.get());
    if (WIFSIGNALED(status) && process.notice)
      deaths.emplace_back(*process.notice).signal = WTERMSIG(status);
    return true;
  });
  std::ranges::reverse(deaths);  // A child usually has a higher pid, and dies before a wrapper.
  return deaths;
}

}  // namespace treefall::cli
