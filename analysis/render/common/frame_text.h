// A frame's columns as bytes of its source, and the part of a very long line that is worth showing.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "treefall/v1/report.pb.h"

namespace treefall {

// Whether its columns count UTF-16 units, and not UTF-8 bytes.
bool HasUtf16Columns(const v1::Frame& frame);

// Whether it holds its author's location, in place of the one that ran.
bool IsRemapped(const v1::Frame& frame);

// Between a column of `line` in the frame's own unit, and in bytes.
int32_t BytesOfColumn(const v1::Frame& frame, std::string_view line, int32_t column);
int32_t ColumnOfBytes(const v1::Frame& frame, std::string_view line, int32_t bytes);

// At most `size` bytes of `line`, in whole characters, with the byte `at` in its first half.
std::string_view WindowAround(std::string_view line, int64_t at, size_t size);

}  // namespace treefall
