#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace treefall {

inline constexpr size_t kListedTextBytes = 1024;

// `text` as a list has it: at most kListedTextBytes, cut between characters and marked with "...".
inline std::string Shorten(std::string_view text) {
  if (text.size() <= kListedTextBytes) return std::string(text);
  constexpr std::string_view kMark = "...";
  size_t size = kListedTextBytes - kMark.size();
  for (int step = 0; step < 3 && (text[size] & 0xc0) == 0x80; ++step) --size;
  return std::string(text.substr(0, size)).append(kMark);
}

}  // namespace treefall
