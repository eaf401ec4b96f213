// Debug files on this host, in the places where gdb looks for them.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "analysis/symbols/symbols.h"

namespace treefall {

// The symbols of the binary at `path` below `root`, which is a container's or empty. `binary` is
// that file, if the caller has it and knows it for the right one. Any other file must have
// `build_id`, or for a binary with none, the checksum in its debug link.
std::unique_ptr<Symbols> SymbolsOnHost(const std::string& root, const std::string& path,
                                       const std::string& build_id, std::optional<ElfFile> binary);

// Nothing unless the file is of that build. No file is of a build with no id.
std::optional<ElfFile> OpenBuild(const std::string& path, const std::string& build_id);

}  // namespace treefall
