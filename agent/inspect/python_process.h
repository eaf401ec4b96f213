// Reads the Python side of a process: its threads' frames, names and waits, and its tasks.
#pragma once

#include "agent/inspect/python_modules.h"
#include "agent/inspect/python_reader.h"
#include "agent/inspect/report_builder.h"

namespace treefall::inspect {

// `snapshot` must already have the kernel's threads, with their native frames. `imported` are the
// modules of the main interpreter. Whatever cannot be read is left out, and the target gets a gap.
void ReadPythonProcess(const PythonReader& python, const ImportedModules& imported,
                       ProcessSnapshot& snapshot);

}  // namespace treefall::inspect
