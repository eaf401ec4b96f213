#include "agent/inspect/python_modules.h"

namespace treefall::inspect {
namespace {

constexpr uint64_t kModuleDict = 16;
constexpr size_t kMaxImportedModules = 100'000, kMaxListItems = 4096, kMaxPathChars = 4096;

uint64_t MainInterpreter(Memory& memory, const PythonRuntime& runtime) {
  // The list has the newest interpreter first.
  uint64_t interpreter = memory.Word(runtime.address + runtime.layout->interpreters);
  for (size_t i = 0; i < kMaxListItems; ++i) {
    const uint64_t next = memory.Word(interpreter + runtime.layout->next_interpreter);
    if (next == 0) break;
    interpreter = next;
  }
  return interpreter;
}

}  // namespace

ImportedModules::ImportedModules(Memory& memory, const PythonRuntime& runtime,
                                 PythonObjects& objects, uint64_t interpreter)
    : memory_(memory), objects_(objects) {
  if (interpreter == 0) interpreter = MainInterpreter(memory, runtime);
  const uint64_t sys = memory_.Word(interpreter + runtime.layout->sys_dict);
  for (const auto& [name, module] :
       objects.Entries(objects.Lookup(sys, "modules"), kMaxImportedModules)) {
    modules_[objects.String(name, kMaxPathChars).value_or("")] = module;
  }
}

uint64_t ImportedModules::Global(std::string_view module, std::string_view name) const {
  const auto found = modules_.find(std::string(module));
  if (found == modules_.end()) return 0;
  return objects_.Lookup(memory_.Word(found->second + kModuleDict), name);
}

std::string ImportedModules::Text(std::string_view module, std::string_view name) const {
  return objects_.String(Global(module, name), kMaxPathChars).value_or("");
}

std::vector<std::string> ImportedModules::Texts(std::string_view module,
                                                std::string_view name) const {
  std::vector<std::string> texts;
  for (const uint64_t item : objects_.Items(Global(module, name), kMaxListItems)) {
    if (auto text = objects_.String(item, kMaxPathChars)) texts.push_back(*std::move(text));
  }
  return texts;
}

}  // namespace treefall::inspect
