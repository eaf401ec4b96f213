// Between the columns of one line of UTF-8. A column inside a character goes to its start, and one
// past the end of the line stays that far past it.
#pragma once

#include <cstdint>
#include <string_view>

namespace treefall {

int32_t Utf16ColumnOf(std::string_view line, int32_t utf8_column);
int32_t Utf8ColumnOf(std::string_view line, int32_t utf16_column);

}  // namespace treefall
