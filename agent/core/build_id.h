// Reads the GNU build id of an ELF file.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace treefall::agent {

// Returns the build id in a loaded PT_NOTE segment whose `p_align` is `alignment`, or "" if the
// segment has none.
std::string BuildIdFromNotes(std::string_view notes, uint64_t alignment);

}  // namespace treefall::agent
