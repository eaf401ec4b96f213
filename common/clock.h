// The wall clock, in the unit that reports and stores use.
#pragma once

#include <chrono>
#include <cstdint>

namespace treefall {

inline int64_t NowUnixNanos() {
  const auto now = std::chrono::system_clock::now().time_since_epoch();
  return std::chrono::duration_cast<std::chrono::nanoseconds>(now).count();
}

}  // namespace treefall
