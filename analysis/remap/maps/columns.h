// Converts a column in a line of UTF-8 text between bytes and UTF-16 units. A column inside a
// character moves to the character's start. A column past the end of the line stays that far past
// it.
#pragma once

#include <cstdint>
#include <string_view>

namespace treefall {

int32_t Utf16ColumnOf(std::string_view line, int32_t utf8_column);
int32_t Utf8ColumnOf(std::string_view line, int32_t utf16_column);

}  // namespace treefall
