#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "agent/inspect/modules.h"
#include "agent/inspect/python_layout.h"

namespace treefall::inspect {

struct PythonRuntime {
  std::string version;  // Such as "3.12.1". Empty if it does not tell.
  uint64_t address = 0;
  std::optional<PythonLayout> layout;
};

// Nothing if the process has no CPython. If it has one with no known layout, the target's gaps say
// so. It goes by symbols that even a stripped interpreter exports.
std::optional<PythonRuntime> FindPython(Target& target, Modules& modules);

}  // namespace treefall::inspect
