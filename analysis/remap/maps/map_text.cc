#include "analysis/remap/maps/map_text.h"

#include <algorithm>
#include <charconv>

#include "absl/strings/str_cat.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

constexpr size_t kEscapeBytes = 6;
constexpr char32_t kReplacement = 0xFFFD;

// The unit of the "\uXXXX" that starts `text`, or 0.
char32_t EscapedUnit(std::string_view text) {
  if (text.size() < kEscapeBytes || !text.starts_with("\\u")) return 0;
  uint32_t unit = 0;
  const char* end = text.data() + kEscapeBytes;
  return std::from_chars(text.data() + 2, end, unit, 16).ptr == end ? unit : 0;
}

// A stretch of a JSON string, and what must stand in its place, if anything.
struct Stretch {
  size_t bytes;
  char32_t replacement = 0;
};

Stretch ReadEscape(std::string_view text) {
  const char32_t unit = EscapedUnit(text);
  if (!IsSurrogate(unit)) return {2};
  const char32_t next = EscapedUnit(text.substr(kEscapeBytes));
  if (unit < 0xDC00 && IsSurrogate(next) && next >= 0xDC00) return {2 * kEscapeBytes};
  return {kEscapeBytes, kReplacement};
}

Stretch ReadNonAscii(std::string_view text) {
  const auto [code, bytes] = DecodeChar(text);
  if (IsStrayByte(code)) return {bytes, code - kStrayByteBase};
  return {bytes, IsSurrogate(code) ? kReplacement : 0};
}

}  // namespace

absl::StatusOr<std::string_view> StrictJsonOf(std::string_view bytes, std::string& storage) {
  if (bytes.starts_with("\xFF\xFE") || bytes.starts_with("\xFE\xFF") ||
      bytes.substr(0, 2).find('\0') != std::string_view::npos) {
    return absl::InvalidArgumentError("it is UTF-16 or binary; save it as UTF-8");
  }
  if (bytes.starts_with("\xEF\xBB\xBF")) bytes.remove_prefix(3);
  if (bytes.starts_with(")]}")) {
    bytes.remove_prefix(std::min(bytes.find_first_of("\r\n"), bytes.size()));
  }

  storage.clear();
  size_t copied = 0;
  int64_t depth = 0;
  bool in_string = false;
  for (size_t at = 0; at < bytes.size();) {
    const char c = bytes[at];
    Stretch stretch{1};
    if (c == '"') {
      in_string = !in_string;
    } else if (!in_string) {
      if (c == ']' || c == '}') --depth;
      if ((c == '[' || c == '{') && ++depth > kMaxJsonNesting) {
        return absl::InvalidArgumentError(
            absl::StrCat("its JSON is nested more than ", kMaxJsonNesting, " deep"));
      }
    } else if (c == '\\') {
      stretch = ReadEscape(bytes.substr(at));
    } else if (static_cast<unsigned char>(c) >= 0x80) {
      stretch = ReadNonAscii(bytes.substr(at));
    }
    if (stretch.replacement != 0) {
      storage += bytes.substr(copied, at - copied);
      storage += EncodeText({&stretch.replacement, 1});
      copied = at + stretch.bytes;
    }
    at += stretch.bytes;
  }
  if (copied == 0) return bytes;
  storage += bytes.substr(copied);
  return std::string_view(storage);
}

}  // namespace treefall
