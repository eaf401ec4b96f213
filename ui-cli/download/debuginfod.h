// A client of debuginfod. elfutils' own would bring a second libcurl and TLS library into the
// wheel.
#pragma once

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "analysis/symbols/elf_file.h"

namespace treefall::cli {

// Returns the servers in DEBUGINFOD_URLS. There is no default.
std::vector<std::string> DebuginfodUrls();

// Gets a binary or a debug file, through the cache that gdb and elfutils use. Fails with NotFound
// if the server does not have that build.
absl::StatusOr<ElfFile> DownloadFromDebuginfod(const std::string& server, FileKind kind,
                                               const std::string& build_id);

}  // namespace treefall::cli
