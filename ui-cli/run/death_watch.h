// Reports the deaths that no agent inside the program can report: SIGKILL, an out-of-memory kill,
// and a crash that the agent's handler did not see.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <deque>
#include <optional>
#include <string>

#include "agent/core/run_mark.h"
#include "agent/core/settings.h"

namespace treefall::cli {

class DeathWatch {
 public:
  // `program` is the name as the user typed it.
  explicit DeathWatch(std::string program);

  // A static program cannot load the preloaded agent.
  bool is_static() const { return is_static_; }

  const agent::RunMark& mark() const { return mark_; }

  // Call this once a second, so that an earlier out-of-memory kill of another process is not
  // attributed to this program.
  void Tick();

  // Spools a report, unless the agent in the program has reported the signal or it needs no report.
  void Report(pid_t pid, int signal, const agent::Settings& settings) const;

 private:
  const std::string program_;
  bool is_static_;
  agent::RunMark mark_;
  // The last few readings, because the kernel counts a kill some time before a large process exits.
  std::deque<std::optional<uint64_t>> oom_kills_;
};

// Returns how many processes in this process's cgroup the kernel has killed for lack of memory, or
// nothing if the cgroup keeps no count. `root` is the folder that holds /proc and /sys.
std::optional<uint64_t> CountOomKills(const std::string& root = "");

}  // namespace treefall::cli
