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
  // `program` is as it was typed.
  explicit DeathWatch(std::string program);

  // It takes no preloaded library.
  bool is_static() const { return is_static_; }

  const agent::RunMark& mark() const { return mark_; }

  // Call it each second, so that an earlier kill of some other process is not held against this.
  void Tick();

  // Spools a report, if the signal that ended the program needs one from here.
  void Report(pid_t pid, int signal, const agent::Settings& settings) const;

 private:
  const std::string program_;
  bool is_static_;
  agent::RunMark mark_;
  // The kernel counts a kill a while before a large process has gone.
  std::deque<std::optional<uint64_t>> oom_kills_;
};

// How many processes the kernel has killed in this one's cgroup for want of memory. Nothing where
// the cgroup keeps no count. `root` is where /proc and /sys are.
std::optional<uint64_t> CountOomKills(const std::string& root = "");

}  // namespace treefall::cli
