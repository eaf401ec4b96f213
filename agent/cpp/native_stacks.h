// Encodes the stacks of one report as addresses within modules. The courier symbolizes them.
#pragma once

#include <cstdint>
#include <string>
#include <unordered_map>
#include <vector>

#include "agent/core/settings.h"
#include "treefall/exception_group.h"

namespace treefall::cpp {

class NativeStacks {
 public:
  // `settings` must outlive this object.
  explicit NativeStacks(const agent::Settings& settings);

  // Adds a stack and returns its index in the report. Equal stacks share an index.
  uint32_t Add(const std::vector<Frame>& frames);

  // Returns the encoded `stacks` and `modules` fields of the report.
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
