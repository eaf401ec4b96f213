// Text from users' programs: UTF-8 where it can be, with lone surrogates in three bytes (Python's
// "surrogatepass"), and any other byte besides.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace treefall {

// A byte that is part of no character decodes to this plus its value, above all of Unicode.
inline constexpr char32_t kStrayByteBase = 0x110000;

constexpr bool IsStrayByte(char32_t code) { return code >= kStrayByteBase; }
constexpr bool IsSurrogate(char32_t code) { return code >= 0xD800 && code <= 0xDFFF; }

struct DecodedChar {
  char32_t code;
  size_t bytes;
};

// The first character of `text`, which must not be empty.
DecodedChar DecodeChar(std::string_view text);

// How many bytes `code` takes in text.
size_t EncodedSize(char32_t code);

// These two are inverses for any bytes at all.
std::u32string DecodeText(std::string_view text);
std::string EncodeText(std::u32string_view text);

// `text` as valid UTF-8: a surrogate becomes "\udc80", as Python's "backslashreplace" writes it,
// and a stray byte "\xff". All else is kept, NUL and backslashes too.
std::string ToValidUtf8(std::string_view text);

// The longest start of `text` that has at most `max_bytes` and does not end inside a character.
std::string_view Utf8Prefix(std::string_view text, size_t max_bytes);

// `text` in at most `max_bytes`, which is 3 or more. Text that is cut ends in "...".
std::string Shorten(std::string_view text, size_t max_bytes);

}  // namespace treefall
