#pragma once

#include <sys/types.h>

#include <atomic>
#include <cstdint>
#include <string>
#include <vector>

#include "agent/core/settings.h"

namespace treefall::agent {

// A System V segment that a process shares with its watcher. It needs no descriptor and no file,
// and the count of those who have it attached tells the watcher when the process is gone.
struct Pulse {
  std::atomic<uint64_t> beats;
  std::atomic<uint32_t> thread;  // The one that beat last.
  char tags[100 << 10];          // From EncodeTags.
};

// Has the inspector read this process from outside, on a fatal signal or when it stalls. Callers
// take turns.
class Lookout {
 public:
  // May be called again. `hang_after` is in seconds, and 0 for no watcher.
  void Configure(const Settings& settings, bool signals, double hang_after);
  void SetTags(const Tags& tags);

  // The first one in each process starts its watcher.
  void Beat();
  void StopWatching();

 private:
  void StartWatching();

  std::string inspector_;
  std::vector<std::string> environment_;
  std::string tags_;
  double hang_after_ = 0;
  pid_t watched_ = 0;
  Pulse* pulse_ = nullptr;  // Mapped only in `watched_`.
};

}  // namespace treefall::agent
