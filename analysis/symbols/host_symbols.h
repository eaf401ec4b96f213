// Finds debug files on this host, in the locations where gdb looks for them.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "analysis/symbols/symbols.h"

namespace treefall {

// Loads the symbols of the binary at `path` under `root`, which is a container's root or empty.
// `binary` is that file, if the caller has already opened and verified it. A separate debug file
// must match `build_id` or, if the binary has no build id, the checksum in its debug link.
std::unique_ptr<Symbols> SymbolsOnHost(const std::string& root, const std::string& path,
                                       const std::string& build_id, std::optional<ElfFile> binary);

// Opens the file only if it has this build id. An empty `build_id` matches no file.
std::optional<ElfFile> OpenWithBuildId(const std::string& path, const std::string& build_id);

}  // namespace treefall
