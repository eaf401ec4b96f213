#pragma once

#include <cstddef>
#include <string>
#include <string_view>

#include "common/text/unicode.h"

namespace treefall {

// The most that an IssueKey shows of a name or a statement. Its hash covers the whole text.
inline constexpr size_t kMaxKeyTextBytes = 256;

inline std::string KeyText(std::string_view text) { return Shorten(text, kMaxKeyTextBytes); }

}  // namespace treefall
