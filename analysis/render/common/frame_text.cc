#include "analysis/render/common/frame_text.h"

#include <algorithm>

#include "analysis/remap/maps/columns.h"

namespace treefall {

bool HasUtf16Columns(const v1::Frame& frame) {
  return frame.language() == "javascript" || frame.language() == "node";
}

bool IsRemapped(const v1::Frame& frame) { return frame.remapping().has_generated(); }

int32_t BytesOfColumn(const v1::Frame& frame, std::string_view line, int32_t column) {
  return HasUtf16Columns(frame) ? Utf8ColumnOf(line, column) : column;
}

int32_t ColumnOfBytes(const v1::Frame& frame, std::string_view line, int32_t bytes) {
  return HasUtf16Columns(frame) ? Utf16ColumnOf(line, bytes) : bytes;
}

std::string_view WindowAround(std::string_view line, int64_t at, size_t size) {
  if (line.size() <= size) return line;
  const auto continues = [&](size_t i) { return i < line.size() && (line[i] & 0xc0) == 0x80; };
  const auto mark = static_cast<size_t>(std::clamp<int64_t>(at, 0, std::ssize(line)));
  size_t begin = mark - std::min(mark, size / 3);
  while (begin < mark && continues(begin)) ++begin;
  size_t end = std::min(line.size(), begin + size);
  while (end > mark && continues(end)) --end;
  return line.substr(begin, end - begin);
}

}  // namespace treefall
