#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace treefall {

// The most that an IssueKey shows of a name or a statement. Its hash is of all of it.
inline constexpr size_t kMaxKeyTextBytes = 256;

// `text` in at most `most` bytes, which is 3 or more. A cut is between characters, and ends in
// "...".
std::string Shorten(std::string_view text, size_t most = kMaxKeyTextBytes);

}  // namespace treefall
