#pragma once

#include <string>
#include <string_view>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace treefall {

// A user's text for an error or a log: in quotes, on one short line, in printable ASCII.
inline std::string Quote(std::string_view text) {
  constexpr size_t kLongest = 80;
  return absl::StrCat("'", absl::CHexEscape(std::string(text.substr(0, kLongest))),
                      text.size() > kLongest ? "...'" : "'");
}

}  // namespace treefall
