// The fuzz targets, one for each parser. A target accepts any bytes, and crashes or aborts on a
// bug.
#pragma once

#include <span>
#include <string_view>

namespace treefall::fuzz {

struct Target {
  // Calls `run` within the memory limit for an input of that size.
  void RunLimited(std::string_view input) const;

  std::string_view name;  // Also the name of its folder in cases/.
  void (*run)(std::string_view input);
};

std::span<const Target> Targets();

}  // namespace treefall::fuzz
