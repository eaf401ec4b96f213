// Reads the GNU build id of an ELF file.
#pragma once

#include <cstdint>
#include <string_view>

namespace treefall::agent {

// Returns the build id in a loaded PT_NOTE segment whose `p_align` is `alignment`, or "" if the
// segment has none. The result is a part of `notes`.
std::string_view BuildIdFromNotes(std::string_view notes, uint64_t alignment);

}  // namespace treefall::agent
