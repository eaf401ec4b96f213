// Looks a word up in a list that is written as one string.
#pragma once

#include <string_view>

namespace treefall {

// Returns whether `word` is one of the words of `list`, which spaces separate.
inline bool IsListed(std::string_view list, std::string_view word) {
  if (word.empty()) return false;
  for (size_t at = list.find(word); at != list.npos; at = list.find(word, at + 1)) {
    const size_t end = at + word.size();
    if ((at == 0 || list[at - 1] == ' ') && (end == list.size() || list[end] == ' ')) return true;
  }
  return false;
}

}  // namespace treefall
