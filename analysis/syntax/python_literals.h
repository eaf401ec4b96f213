// Finds where Python's names, numbers and strings end. Positions are indexes into `source`.
#pragma once

#include <cstddef>
#include <string_view>

namespace treefall {

struct LiteralEnd {
  size_t end;
  bool valid;
};

// The end of the name at `start`; `start` itself if none begins there.
size_t EndOfName(std::string_view source, size_t start);

// `start` is at a digit, or at a dot before one.
LiteralEnd EndOfNumber(std::string_view source, size_t start);

// Whether a quote after `word` starts a string with that prefix.
bool IsStringPrefix(std::string_view word);
// Whether a string with this prefix has replacement fields.
bool IsFormatPrefix(std::string_view prefix);

// The end of the string that opens at `quote`. Its fields, if `prefix` gives it any, may nest
// strings in the same quotes. Without a closing quote, it ends where that was found out.
LiteralEnd EndOfString(std::string_view source, size_t quote, std::string_view prefix);

}  // namespace treefall
