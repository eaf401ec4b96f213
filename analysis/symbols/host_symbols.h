// Finds binaries and debug files on this host, in the locations where gdb looks for them.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "analysis/symbols/symbols.h"

namespace treefall {

// Returns the path on this host of the file that has `path` in the file system at `root`, which may
// be empty. Symbolic links and ".." are resolved as if `root` were "/", so they stay inside it.
std::string PathUnder(const std::string& root, const std::string& path);

// Loads the symbols of the binary at `path` under `root`, which is a container's root, a sysroot or
// empty. `binary` is that file, if the caller has already opened and verified it. A separate debug
// file must match `build_id` or, if the binary has no build id, the checksum in its debug link.
// `fetch`, which may be empty, is asked for the files that this host lacks. Compressed location
// lists, which only variables need, are loaded if `with_variables` is set.
std::unique_ptr<Symbols> SymbolsOnHost(const std::string& root, const std::string& path,
                                       const std::string& build_id, std::optional<ElfFile> binary,
                                       const FetchFile& fetch = {}, bool with_variables = false);

// Searches for a binary that is no longer at `path` under `root`: among the links by build id, at
// the top of `root`, on this host itself, and beside `path` under names such as "server.old".
std::optional<ElfFile> FindMovedBinary(const std::string& root, const std::string& path,
                                       const std::string& build_id);

}  // namespace treefall
