// Normalises exception messages, so that messages which differ only in values are counted together.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace treefall {

inline constexpr size_t kMaxShapeBytes = 256;

// The message with placeholders for its values, such as "no order <uuid>". Any bytes are accepted.
// Only the start of a long message is read, and the result is shortened to kMaxShapeBytes.
std::string MessageShape(std::string_view message);

}  // namespace treefall
