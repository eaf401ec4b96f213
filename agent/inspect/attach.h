// Makes a report of a running process.
#pragma once

#include <chrono>

#include "absl/status/statusor.h"
#include "agent/core/settings.h"
#include "agent/inspect/trigger.h"
#include "analysis/symbols/elf_file.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

struct Attached {
  v1::Report report;
  // How long the process was suspended.
  std::chrono::nanoseconds pause;
};

// Suspends a process, reads it and resumes it. An error gives the cause and what the user can do.
// `fetch` is asked for missing files, but never while the process is suspended.
absl::StatusOr<Attached> Attach(pid_t pid, Trigger trigger, const agent::Settings& settings,
                                FetchFile fetch = {});

// Makes a report without frames for a process that cannot be read. `why` becomes the report's gap.
v1::Report ReportWithoutFrames(pid_t pid, Trigger trigger, std::string why,
                               const agent::Settings& settings);

}  // namespace treefall::inspect
