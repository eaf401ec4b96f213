// The event that caused a process to be inspected: a crash, a hang, or a request for a snapshot.
#pragma once

#include <sys/types.h>

#include <csignal>
#include <optional>
#include <string>
#include <utility>

#include "absl/strings/str_cat.h"
#include "agent/core/settings.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

struct Trigger {
  std::string mechanism;
  v1::Level level = v1::LEVEL_FATAL;
  // The report's title, unless there is a signal.
  std::string type;
  std::string message;
  // The thread that failed; 0 if none did.
  pid_t thread = 0;
  std::optional<siginfo_t> signal;
  agent::Tags tags;
  // The process's own agent started the inspection, and gave it its settings.
  bool is_from_agent = false;
  // The process aborts because of a sanitizer's finding that has a report already.
  bool is_duplicate = false;
};

inline Trigger Crash(std::string mechanism, pid_t thread, const siginfo_t& signal) {
  return {.mechanism = std::move(mechanism), .thread = thread, .signal = signal};
}

inline Trigger Hang(pid_t thread, int64_t millis) {
  return {"hang", v1::LEVEL_ERROR, "Hang",
          absl::StrCat("no heartbeat for ", static_cast<double>(millis) / 1000, " s"), thread};
}

inline Trigger Snapshot(std::string mechanism, std::string message) {
  return {std::move(mechanism), v1::LEVEL_INFO, "Snapshot", std::move(message)};
}

}  // namespace treefall::inspect
