// Formats numbers, characters, enums and strings, much as gdb does.
#pragma once

#include <string>
#include <string_view>

#include "agent/inspect/variables/die.h"

namespace treefall::variables {

inline constexpr size_t kMaxScalarBytes = 16;

// `type` is a base type or an enum, and `bytes` has its size. Returns "" for an unknown encoding.
std::string ScalarText(const Die& type, std::string_view bytes);

// Returns `text` as it would be written between two `quote` characters in C.
std::string Escaped(std::string_view text, char quote);

}  // namespace treefall::variables
