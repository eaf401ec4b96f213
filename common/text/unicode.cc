#include "common/text/unicode.h"

#include <cstdio>

namespace treefall {

DecodedChar DecodeChar(std::string_view text) {
  const auto lead = static_cast<unsigned char>(text.front());
  if (lead < 0x80) return {lead, 1};
  const DecodedChar stray = {kStrayByteBase + lead, 1};
  const size_t bytes = lead >= 0xF0 ? 4 : lead >= 0xE0 ? 3 : 2;
  if (lead < 0xC0 || lead > 0xF4 || bytes > text.size()) return stray;
  char32_t code = lead & (0x7F >> bytes);
  for (const char next : text.substr(1, bytes - 1)) {
    if ((next & 0xC0) != 0x80) return stray;
    code = code << 6 | (next & 0x3F);
  }
  // The sizes differ for an overlong form, and for a value past the end of Unicode.
  return EncodedSize(code) == bytes ? DecodedChar{code, bytes} : stray;
}

size_t EncodedSize(char32_t code) {
  if (code < 0x80 || IsStrayByte(code)) return 1;
  return code < 0x800 ? 2 : code < 0x10000 ? 3 : 4;
}

std::u32string DecodeText(std::string_view text) {
  std::u32string decoded;
  decoded.reserve(text.size());
  while (!text.empty()) {
    const auto [code, bytes] = DecodeChar(text);
    decoded.push_back(code);
    text.remove_prefix(bytes);
  }
  return decoded;
}

std::string EncodeText(std::u32string_view text) {
  std::string encoded;
  encoded.reserve(text.size());
  for (const char32_t code : text) {
    const size_t bytes = EncodedSize(code);
    if (bytes == 1) {
      encoded.push_back(static_cast<char>(code & 0xFF));
      continue;
    }
    size_t shift = 6 * (bytes - 1);
    encoded.push_back(static_cast<char>(0xFF00 >> bytes | code >> shift));
    while (shift > 0) {
      shift -= 6;
      encoded.push_back(static_cast<char>(0x80 | (code >> shift & 0x3F)));
    }
  }
  return encoded;
}

std::string ToValidUtf8(std::string_view text) {
  std::string valid;
  valid.reserve(text.size());
  size_t kept = 0;
  for (size_t at = 0; at < text.size();) {
    const auto [code, bytes] = DecodeChar(text.substr(at));
    if (IsStrayByte(code) || IsSurrogate(code)) {
      valid.append(text.substr(kept, at - kept));
      char escape[16];
      std::snprintf(escape, sizeof escape, IsSurrogate(code) ? "\\u%04x" : "\\x%02x",
                    IsSurrogate(code) ? code : code - kStrayByteBase);
      valid.append(escape);
      kept = at + bytes;
    }
    at += bytes;
  }
  return valid.append(text.substr(kept));
}

std::string_view Utf8Prefix(std::string_view text, size_t max_bytes) {
  if (text.size() <= max_bytes) return text;
  // A character that lies across the cut starts at most three bytes before it.
  for (size_t back = 1; back <= 3 && back <= max_bytes; ++back) {
    const size_t start = max_bytes - back;
    if (DecodeChar(text.substr(start)).bytes > back) return text.substr(0, start);
  }
  return text.substr(0, max_bytes);
}

std::string Shorten(std::string_view text, size_t max_bytes) {
  if (text.size() <= max_bytes) return std::string(text);
  constexpr std::string_view kEllipsis = "...";
  return std::string(Utf8Prefix(text, max_bytes - kEllipsis.size())).append(kEllipsis);
}

}  // namespace treefall
