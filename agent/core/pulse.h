#pragma once

#include <atomic>
#include <cstdint>

namespace treefall::agent {

// A System V segment that a process shares with its watcher. It needs no descriptor and no file,
// and the count of those who have it attached tells the watcher when the process is gone.
struct Pulse {
  std::atomic<uint64_t> beats;
  std::atomic<uint32_t> thread;  // The one that beat last.
  char tags[100 << 10];          // From EncodeTags.
};

}  // namespace treefall::agent
