// Makes a report from a core file.
#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "agent/core/settings.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// Reads a core file that the kernel or gcore wrote. A non-empty `executable` replaces the program's
// path in the file. A truncated file gives a report of whatever remains.
absl::StatusOr<v1::Report> ReadCore(const std::string& path, const std::string& executable,
                                    const agent::Settings& settings);

}  // namespace treefall::inspect
