// Reads the suspended greenlets of one interpreter, such as those of gevent and eventlet.
#pragma once

#include <cstdint>
#include <vector>

#include "agent/inspect/python_modules.h"
#include "agent/inspect/python_tasks.h"
#include "agent/inspect/python_waits.h"

namespace treefall::inspect {

// Appends the greenlets that have started, have not ended, and are not running. `names` are those
// of `threading`, by ident. Under monkey patching, a Thread's ident is the address of a greenlet.
void ReadGreenlets(const PythonReader& python, const ImportedModules& imported,
                   uint64_t interpreter, const absl::flat_hash_map<uint64_t, std::string>& names,
                   PythonWaits& waits, std::vector<PythonTask>& tasks);

}  // namespace treefall::inspect
