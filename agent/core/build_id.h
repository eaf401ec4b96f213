#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace treefall::agent {

// From a PT_NOTE segment as it lies in memory, with its `p_align`. Empty if it has none.
std::string BuildIdIn(std::string_view notes, uint64_t alignment);

}  // namespace treefall::agent
