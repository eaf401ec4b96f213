#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "agent/core/settings.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// Reads a core file, the kernel's or gcore's. `executable` stands for its program, unless it is
// empty. A file that was cut off gives what it still has.
absl::StatusOr<v1::Report> ReadCore(const std::string& path, const std::string& executable,
                                    const agent::Settings& settings);

}  // namespace treefall::inspect
