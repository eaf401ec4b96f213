// Makes a report from a core file or a minidump.
#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "agent/core/settings.h"
#include "analysis/symbols/elf_file.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// Where to find the program's files, besides the paths where they ran. Any field may be empty.
struct CoreFileSearch {
  std::string executable;  // Replaces the program's path.
  std::string sysroot;
  FetchFile fetch;
};

// Reads a core file that the kernel or gcore wrote, or a minidump, as DumpFile::Open finds it at
// `path`. A truncated file gives a report of whatever remains.
absl::StatusOr<v1::Report> ReadCore(const std::string& path, const CoreFileSearch& search,
                                    const agent::Settings& settings);

}  // namespace treefall::inspect
