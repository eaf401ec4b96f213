// Writes numbers for people.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace treefall {

// Formats a number with thousands separators: "12,345".
inline std::string GroupDigits(uint64_t number) {
  std::string digits = std::to_string(number);
  for (auto at = std::ssize(digits) - 3; at > 0; at -= 3) digits.insert(at, 1, ',');
  return digits;
}

// "1 frame", "2,000 frames".
inline std::string CountOf(uint64_t number, std::string_view noun) {
  return GroupDigits(number).append(" ").append(noun).append(number == 1 ? "" : "s");
}

}  // namespace treefall
