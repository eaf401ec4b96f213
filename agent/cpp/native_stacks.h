#pragma once

#include <cstdint>
#include <string>
#include <unordered_map>
#include <vector>

#include "agent/core/settings.h"
#include "treefall/exception_group.h"

namespace treefall::cpp {

// The stacks of one report, as addresses in modules. The courier gives them names.
class MachineStacks {
 public:
  // The settings must outlive it.
  explicit MachineStacks(const agent::Settings& settings);

  // Its index in the report. Equal stacks share one.
  uint32_t Add(const std::vector<Frame>& frames);

  // The report's `stacks` and `modules`, encoded.
  std::string Finish() &&;

 private:
  struct Module {
    std::string path, build_id;
    uintptr_t bias, start, end;
    bool in_app;
  };

  const agent::Settings& settings_;
  std::vector<Module> modules_;
  std::unordered_map<std::string, uint32_t> known_;
  std::string encoded_;
};

}  // namespace treefall::cpp
