// Decodes and truncates text from users' programs. Such text is mostly UTF-8, but may also hold
// lone surrogates in three bytes (Python's "surrogatepass") and bytes that are not valid at all.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace treefall {

// A byte that belongs to no character decodes to this plus its value, which is beyond Unicode.
inline constexpr char32_t kStrayByteBase = 0x110000;

constexpr bool IsStrayByte(char32_t code) { return code >= kStrayByteBase; }
constexpr bool IsSurrogate(char32_t code) { return code >= 0xD800 && code <= 0xDFFF; }

struct DecodedChar {
  char32_t code;
  size_t bytes;
};

// Decodes the first character of `text`, which must not be empty.
DecodedChar DecodeChar(std::string_view text);

// Returns the number of bytes that `code` encodes to.
size_t EncodedSize(char32_t code);

// EncodeText(DecodeText(text)) equals `text` for any bytes.
std::u32string DecodeText(std::string_view text);
std::string EncodeText(std::u32string_view text);

// Returns `text` as valid UTF-8. A surrogate becomes "\udc80", as in Python's "backslashreplace",
// and a stray byte becomes "\xff". Everything else is kept, including NUL and backslashes.
std::string ToValidUtf8(std::string_view text);

// Returns the longest prefix that fits in `max_bytes` and does not end inside a character.
std::string_view Utf8Prefix(std::string_view text, size_t max_bytes);

// Truncates `text` to `max_bytes`, which must be at least 3. Truncated text ends in "...".
std::string Shorten(std::string_view text, size_t max_bytes);

}  // namespace treefall
