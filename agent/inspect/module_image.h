// Rebuilds a module's file from the target's memory, for when the file itself is gone.
#pragma once

#include <optional>

#include "agent/inspect/modules.h"

namespace treefall::inspect {

// The result has the tables for unwinding and the exported symbols, or as many as are readable.
std::optional<ElfFile> ImageOfModule(const Module& module, Memory& memory);

}  // namespace treefall::inspect
