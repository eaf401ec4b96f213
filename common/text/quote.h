// Quotes a user's text for an error message or a log.
#pragma once

#include <string>
#include <string_view>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace treefall {

// Returns `text` in quotes, truncated and escaped to one short line of printable ASCII.
inline std::string Quote(std::string_view text) {
  constexpr size_t kMaxBytes = 80;
  return absl::StrCat("'", absl::CHexEscape(std::string(text.substr(0, kMaxBytes))),
                      text.size() > kMaxBytes ? "...'" : "'");
}

}  // namespace treefall
