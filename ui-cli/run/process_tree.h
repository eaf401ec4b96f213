// Finds the deaths of which no parent sends a notice, because the parent ignores SIGCHLD, does not
// wait, or is a static or Go program.
#pragma once

#include <sys/types.h>

#include <map>
#include <optional>
#include <vector>

#include "agent/crash/run_notice.h"
#include "agent/spool/system.h"

namespace treefall::cli {

class ProcessTree {
 public:
  // Starts to watch `root` and the processes that are below it now. Call it periodically. A process
  // stays watched after it has been orphaned.
  void Scan(pid_t root);

  // Returns a notice for each watched process that a signal has ended since the last call. Before
  // Linux 6.15, the kernel forgets how a process ended once it is reaped.
  std::vector<agent::RunNotice> TakeDeaths();

 private:
  struct Watched {
    spool::ScopedFd descriptor;
    // All but the signal, as of the last scan. Absent if its death is not to be reported.
    std::optional<agent::RunNotice> notice;
  };

  std::map<pid_t, Watched> watched_;
};

}  // namespace treefall::cli
