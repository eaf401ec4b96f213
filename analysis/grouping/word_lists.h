// Splits names into words, and looks words up in lists.
#pragma once

#include <algorithm>
#include <string>
#include <string_view>
#include <vector>

#include "absl/strings/ascii.h"
#include "common/text/word_list.h"

namespace treefall {

// The words of a name, in lower case: `_checkHTTPStatus2` has "check", "http" and "status".
inline std::vector<std::string> WordsOfName(std::string_view name) {
  std::vector<std::string> words;
  for (size_t at = 0; at < name.size(); ++at) {
    if (!absl::ascii_isalpha(name[at])) continue;
    const char before = at > 0 ? name[at - 1] : ' ';
    const bool precedes_lower = at + 1 < name.size() && absl::ascii_islower(name[at + 1]);
    if (!absl::ascii_isalpha(before) ||
        (absl::ascii_isupper(name[at]) && (absl::ascii_islower(before) || precedes_lower))) {
      words.emplace_back();
    }
    words.back().push_back(absl::ascii_tolower(name[at]));
  }
  return words;
}

// Whether the last word of `name` is in `list`, as that of `errorMessage` is in " message ".
inline bool EndsInListedWord(std::string_view name, std::string_view list) {
  const std::vector<std::string> words = WordsOfName(name);
  return !words.empty() && IsListed(list, words.back());
}

}  // namespace treefall
