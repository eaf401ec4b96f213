// Finds out whether a SIGKILL came from the kernel's out-of-memory killer.
#pragma once

#include <cstdint>
#include <deque>
#include <optional>
#include <string>

namespace treefall::cli {

// Returns how many processes in this process's cgroup the kernel has killed for lack of memory, or
// nothing if the cgroup keeps no count. `root` is the folder that holds /proc and /sys.
std::optional<uint64_t> CountOomKills(const std::string& root = "");

class OomKills {
 public:
  explicit OomKills(std::string root = "");

  // Call this once a second, so that an earlier kill of another process is forgotten.
  void Tick();

  // Whether there was a kill in the last few seconds that no earlier call has returned.
  bool TakeRecent();

 private:
  const std::string root_;
  // The last few readings, because the kernel counts a kill some time before a large process exits.
  std::deque<uint64_t> counts_;
  uint64_t taken_ = 0;
};

}  // namespace treefall::cli
