#include "analysis/text/python_strings.h"

#include <algorithm>
#include <cstdint>
#include <iterator>
#include <optional>

#include "common/text/unicode.h"

namespace treefall {
namespace {

constexpr size_t kNone = std::u32string_view::npos;

struct WideEntry {
  char32_t first;
  uint8_t versions;
};

constexpr int kFirstWideMinor = 11;
constexpr WideEntry kWideTable[] = {
#include "analysis/text/wide_table.inc"
};

// Removes and returns the first line, including its "\n".
std::u32string_view TakeLine(std::u32string_view& text) {
  const std::u32string_view line = text.substr(0, std::min(text.find('\n'), text.size()) + 1);
  text.remove_prefix(line.size());
  return line;
}

// The leading spaces and tabs of `line`, or nullopt if the line is blank.
std::optional<std::u32string_view> IndentOf(std::u32string_view line) {
  const size_t size = line.find_first_not_of(U" \t\n");
  return size == kNone ? std::nullopt : std::optional(line.substr(0, size));
}

}  // namespace

bool IsPythonSpace(char32_t code) {
  if (code < 0x80) return (code >= '\t' && code <= '\r') || (code >= 0x1C && code <= ' ');
  return (code >= 0x2000 && code <= 0x200A) || code == 0x85 || code == 0xA0 || code == 0x1680 ||
         code == 0x2028 || code == 0x2029 || code == 0x202F || code == 0x205F || code == 0x3000;
}

std::u32string_view StripLeft(std::u32string_view text) {
  while (!text.empty() && IsPythonSpace(text.front())) text.remove_prefix(1);
  return text;
}

std::u32string_view StripRight(std::u32string_view text) {
  while (!text.empty() && IsPythonSpace(text.back())) text.remove_suffix(1);
  return text;
}

std::u32string_view Strip(std::u32string_view text) { return StripLeft(StripRight(text)); }

bool IsPythonLineBreak(char32_t code) {
  return (code >= '\n' && code <= '\r') || (code >= 0x1C && code <= 0x1E) || code == 0x85 ||
         code == 0x2028 || code == 0x2029;
}

std::vector<std::u32string_view> SplitLines(std::u32string_view text) {
  std::vector<std::u32string_view> lines;
  while (!text.empty()) {
    const size_t size = std::ranges::find_if(text, IsPythonLineBreak) - text.begin();
    lines.push_back(text.substr(0, size));
    text.remove_prefix(size);
    text.remove_prefix(text.starts_with(U"\r\n") ? 2 : text.empty() ? 0 : 1);
  }
  return lines;
}

std::u32string Dedent(std::u32string_view text) {
  std::optional<std::u32string_view> margin;
  for (std::u32string_view rest = text; !rest.empty();) {
    if (const auto indent = IndentOf(TakeLine(rest))) {
      const auto shared_end = std::ranges::mismatch(*indent, margin.value_or(*indent)).in1;
      margin = indent->substr(0, shared_end - indent->begin());
    }
  }
  std::u32string dedented;
  while (!text.empty()) {
    const std::u32string_view line = TakeLine(text);
    if (IndentOf(line)) {
      dedented += line.substr(margin->size());
    } else if (line.back() == '\n') {
      dedented += '\n';
    }
  }
  return dedented;
}

size_t CharsInBytes(std::u32string_view text, size_t bytes) {
  size_t chars = 0;
  for (size_t used = 0; chars < text.size() && used < bytes; ++chars) {
    used += EncodedSize(text[chars]);
  }
  return chars;
}

bool IsEastAsianWide(char32_t code, PythonVersion version) {
  if (IsStrayByte(code)) return false;
  const PythonVersion newest = {3, kFirstWideMinor + TREEFALL_WIDE_TABLE_BITS - 1};
  const int bit = std::clamp(version, {3, kFirstWideMinor}, newest).minor - kFirstWideMinor;
  const WideEntry* after = std::ranges::upper_bound(kWideTable, code, {}, &WideEntry::first);
  return (std::prev(after)->versions >> bit & 1) != 0;
}

}  // namespace treefall
