// Why a process was read.
#pragma once

#include <sys/types.h>

#include <csignal>
#include <optional>
#include <string>

#include "agent/core/settings.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

struct Occasion {
  std::string mechanism;
  v1::Level level = v1::LEVEL_FATAL;
  // The report's title, unless there is a signal.
  std::string type;
  std::string message;
  // The thread that failed; 0 if none did.
  pid_t thread = 0;
  std::optional<siginfo_t> signal;
  agent::Tags tags;
};

Occasion Crash(std::string mechanism, pid_t thread, const siginfo_t& signal);
Occasion Hang(pid_t thread, int64_t millis);
Occasion Snapshot(std::string mechanism, std::string message);

}  // namespace treefall::inspect
