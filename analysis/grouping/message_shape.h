#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace treefall {

inline constexpr size_t kMaxShapeBytes = 256;

// The message with its values left out, such as "no order <uuid>". Any bytes are accepted. A shape
// that would pass kMaxShapeBytes is cut between characters, and only the start of a long message
// is read.
std::string MessageShape(std::string_view message);

}  // namespace treefall
