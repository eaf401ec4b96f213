#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace treefall::cli {

// How many processes the kernel has killed in this one's cgroup for want of memory. Nothing where
// the cgroup keeps no count. `root` is where /proc and /sys are.
std::optional<uint64_t> CountOomKills(const std::string& root = "");

}  // namespace treefall::cli
