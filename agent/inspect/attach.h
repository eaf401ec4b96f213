#pragma once

#include <chrono>

#include "absl/status/statusor.h"
#include "agent/core/settings.h"
#include "agent/inspect/trigger.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

struct Attached {
  v1::Report report;
  // How long the process stood still.
  std::chrono::nanoseconds pause;
};

// Reads a live process, which then runs on. An error says why it may not be read, and what to do.
absl::StatusOr<Attached> Attach(pid_t pid, Occasion occasion, const agent::Settings& settings);

// A report with no frames, of a process that cannot be read, or no longer.
v1::Report ReportUnread(pid_t pid, Occasion occasion, std::string why,
                        const agent::Settings& settings);

}  // namespace treefall::inspect
