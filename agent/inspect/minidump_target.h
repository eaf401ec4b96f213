// Presents a minidump as a Target.
#pragma once

#include "agent/inspect/target.h"
#include "analysis/minidump/minidump.h"

namespace treefall::inspect {

// Fills in the process, its threads and its memory. The dump's bytes must outlive `target`.
void LoadMinidump(const Minidump& dump, Target& target);

}  // namespace treefall::inspect
