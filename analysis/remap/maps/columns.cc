#include "analysis/remap/maps/columns.h"

#include <algorithm>
#include <cstring>
#include <limits>

#include "common/text/unicode.h"

namespace treefall {
namespace {

enum class Unit { kUtf8, kUtf16 };

// Counts leading ASCII bytes, eight at a time, because a minified line has megabytes of them.
size_t AsciiWordBytes(std::string_view text) {
  size_t bytes = 0;
  for (uint64_t word = 0; bytes + sizeof word <= text.size(); bytes += sizeof word) {
    std::memcpy(&word, text.data() + bytes, sizeof word);
    if ((word & 0x8080808080808080) != 0) break;
  }
  return bytes;
}

int32_t Convert(std::string_view line, int32_t column, Unit from) {
  int64_t left = column;
  int64_t converted = 0;
  while (left > 0 && !line.empty()) {
    const size_t ascii = AsciiWordBytes(line.substr(0, left));
    const auto bytes = static_cast<int64_t>(ascii > 0 ? ascii : DecodeChar(line).bytes);
    const int64_t units = ascii > 0 ? bytes : bytes == 4 ? 2 : 1;
    left -= from == Unit::kUtf8 ? bytes : units;
    if (left < 0) return static_cast<int32_t>(converted);
    converted += from == Unit::kUtf8 ? units : bytes;
    line.remove_prefix(bytes);
  }
  return static_cast<int32_t>(
      std::min<int64_t>(converted + left, std::numeric_limits<int32_t>::max()));
}

}  // namespace

int32_t Utf16ColumnOf(std::string_view line, int32_t utf8_column) {
  return Convert(line, utf8_column, Unit::kUtf8);
}

int32_t Utf8ColumnOf(std::string_view line, int32_t utf16_column) {
  return Convert(line, utf16_column, Unit::kUtf16);
}

}  // namespace treefall
