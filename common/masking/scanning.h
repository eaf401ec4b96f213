// What the scanners of this folder share.
#pragma once

#include <string_view>

namespace treefall {

inline bool IsQuote(char c) { return c == '"' || c == '\''; }

template <typename Predicate>
size_t SkipWhile(std::string_view text, size_t at, Predicate keep) {
  while (at < text.size() && keep(text[at])) ++at;
  return at;
}

}  // namespace treefall
