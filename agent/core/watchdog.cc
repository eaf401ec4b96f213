#include "agent/core/watchdog.h"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/shm.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>

#include "agent/core/launch.h"
#include "agent/crash/arm.h"
#include "agent/crash/run_notice.h"
#include "agent/spool/outage.h"

namespace treefall::agent {

void Watchdog::Configure(const Settings& settings, bool signals, double hang_after) {
  inspector_ = InspectorPath(settings);
  environment_ = EnvironmentFor(settings);
  std::vector<const char*> variables(environment_.size() + 1);
  for (size_t i = 0; i < environment_.size(); ++i) variables[i] = environment_[i].c_str();
  Disarm();
  if (signals) Arm(inspector_.c_str(), variables.data());
  if (!signals) ExemptFromRunReports();
  StopWatching();
  hang_after_ = hang_after;
}

void Watchdog::SetTags(const Tags& tags) {
  tags_ = EncodeTags(tags);
  SetCrashTags(tags_.c_str());
  if (heartbeat_ != nullptr && watched_ == getpid()) {
    std::memcpy(heartbeat_->tags, tags_.c_str(), tags_.size() + 1);
  }
}

void Watchdog::Beat() {
  if (hang_after_ <= 0) return;
  if (watched_ != getpid()) StartWatching();
  if (heartbeat_ == nullptr) return;
  heartbeat_->thread = gettid();
  ++heartbeat_->beats;
}

void Watchdog::StopWatching() {
  if (heartbeat_ != nullptr && watched_ == getpid()) shmdt(heartbeat_);
  heartbeat_ = nullptr;
  watched_ = 0;
  hang_after_ = 0;
}

void Watchdog::StartWatching() {
  watched_ = getpid();
  heartbeat_ = nullptr;
  const int id = shmget(IPC_PRIVATE, sizeof(SharedHeartbeat), 0600);
  void* shared = id >= 0 ? shmat(id, nullptr, 0) : MAP_FAILED;
  int error = errno;
  // Linux keeps a removed segment, and lets others attach it, while any process has it attached.
  shmctl(id, IPC_RMID, nullptr);
  if (shared != MAP_FAILED) {
    madvise(shared, sizeof(SharedHeartbeat), MADV_DONTFORK);
    heartbeat_ = static_cast<SharedHeartbeat*>(shared);
    std::memcpy(heartbeat_->tags, tags_.c_str(), tags_.size() + 1);
    pid_t watcher = 0;
    error = LaunchDetached({inspector_, "watch", std::to_string(watched_), std::to_string(id),
                            std::to_string(static_cast<int64_t>(hang_after_ * 1000))},
                           environment_, &watcher);
    if (error == 0) {
      prctl(PR_SET_PTRACER, watcher);  // By default, Yama lets only ancestors trace.
      return;
    }
  }
  spool::Warn("cannot start " + inspector_ + ": " + std::strerror(error) + "; hangs go unreported");
}

}  // namespace treefall::agent
