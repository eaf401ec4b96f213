// Keeps the memory of native variables as it was when a process was stopped.
//
// Debug information takes too long to load while a live process waits. So the inspector copies the
// frames, and the memory that any word in them may point at, and reads the variables afterwards.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "agent/inspect/unwind.h"
#include "agent/inspect/variables/frame.h"

namespace treefall::inspect {

using NativeStack = std::span<const NativeFrame>;  // Innermost first.

// By page-aligned address. An unreadable page is an empty string.
using CopiedPages = absl::flat_hash_map<uint64_t, std::string>;

// Copies the first frame of each stack, its module's static data, and two levels of what the frame
// points at. The amount is limited, and earlier frames go first.
CopiedPages CopyVariableMemory(const std::vector<NativeStack>& frames, Target& target,
                               Modules& modules);

// Returns a reader of `pages`, and of the parts of modules that cannot change. The arguments must
// outlive it.
variables::MemoryReader ReaderOfCopy(const CopiedPages& pages, Target& target, Modules& modules);

}  // namespace treefall::inspect
