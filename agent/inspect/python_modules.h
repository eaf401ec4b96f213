// Reads the globals of the modules that an interpreter in another process has imported.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "agent/inspect/python_objects.h"

namespace treefall::inspect {

class ImportedModules {
 public:
  // `memory` and `objects` must outlive this object. `runtime` must have a layout. `interpreter` is
  // the address of a PyInterpreterState, or 0 for the main interpreter.
  ImportedModules(Memory& memory, const PythonRuntime& runtime, PythonObjects& objects,
                  uint64_t interpreter = 0);

  // Each returns 0 or nothing if there is no such global, or if it has another type.
  uint64_t Global(std::string_view module, std::string_view name) const;
  std::string Text(std::string_view module, std::string_view name) const;
  std::vector<std::string> Texts(std::string_view module, std::string_view name) const;

 private:
  Memory& memory_;
  PythonObjects& objects_;
  absl::flat_hash_map<std::string, uint64_t> modules_;
};

}  // namespace treefall::inspect
