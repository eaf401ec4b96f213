// Makes the reports of deaths that no agent inside the process reported.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>

#include "agent/core/settings.h"
#include "treefall/v1/report.pb.h"

namespace treefall::cli {

// Whether the program, named as a user would type it, cannot load the preloaded agent.
bool IsStatic(const std::string& program);

// Whether an agent handles the signal.
bool IsCrashSignal(int signal);
// Whether a death by the signal is a failure. SIGTERM, SIGINT and SIGPIPE are ordinary ways to end.
bool IsReportedSignal(int signal);

struct Death {
  pid_t pid;  // 0 if it is not known.
  int signal;
  std::string program;            // Empty if it is not known.
  std::optional<bool> is_static;  // Empty if it is not known.
  bool is_out_of_memory;
};

// The report has no frames.
v1::Report ReportOfDeath(const Death& death, const agent::Settings& settings);

// Reads a live process, to which the process `killer` is about to send `signal`.
v1::Report ReportBeforeKill(pid_t pid, int signal, pid_t killer, bool with_frames,
                            agent::Settings settings);

}  // namespace treefall::cli
