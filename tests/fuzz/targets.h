// One function for each parser, which takes any bytes. It crashes or aborts where it finds a fault.
#pragma once

#include <span>
#include <string_view>

namespace treefall::fuzz {

struct Target {
  std::string_view name;  // Also that of its folder in cases/.
  void (*run)(std::string_view input);
};

std::span<const Target> Targets();

}  // namespace treefall::fuzz
