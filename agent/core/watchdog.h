// Arranges for the inspector to read this process from outside, on a fatal signal or a hang.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <cstdint>
#include <string>
#include <vector>

#include "agent/core/settings.h"

namespace treefall::agent {

// The System V shared memory through which a process sends heartbeats to its watcher. It needs no
// descriptor and no file, and its attach count tells the watcher when the process is gone.
struct SharedHeartbeat {
  std::atomic<uint64_t> beats;
  std::atomic<uint32_t> thread;  // The thread that sent the last heartbeat.
  char tags[100 << 10];          // From EncodeTags.
};

// Installs the handler of fatal signals, and starts the watcher process. Not thread-safe.
class Watchdog {
 public:
  // May be called again. `hang_after` is in seconds, and 0 means that there is no watcher.
  void Configure(const Settings& settings, bool signals, double hang_after);
  void SetTags(const Tags& tags);

  // Sends a heartbeat. The first heartbeat in each process starts that process's watcher.
  void Beat();
  void StopWatching();

 private:
  void StartWatching();

  std::string inspector_;
  std::vector<std::string> environment_;
  std::string tags_;
  double hang_after_ = 0;
  pid_t watched_ = 0;
  SharedHeartbeat* heartbeat_ = nullptr;  // It is mapped only in the process `watched_`.
};

}  // namespace treefall::agent
