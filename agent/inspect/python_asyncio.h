// Reads the asyncio tasks of one interpreter: their names, their frames, and which await which.
#pragma once

#include <cstdint>
#include <vector>

#include "agent/inspect/python_modules.h"
#include "agent/inspect/python_tasks.h"
#include "agent/inspect/python_waits.h"

namespace treefall::inspect {

// Appends the tasks that are not done. `threads` are those of the interpreter.
void ReadAsyncioTasks(const PythonReader& python, const ImportedModules& imported,
                      uint64_t interpreter, const std::vector<LocatedThread>& threads,
                      PythonWaits& waits, std::vector<PythonTask>& tasks);

}  // namespace treefall::inspect
