// Recognises the characters that every output format must escape.
#pragma once

namespace treefall {

// Whether a terminal would act on the character, or a line reader would break at it: the C0 and C1
// controls, DEL, the bidirectional controls, and the line and paragraph separators.
constexpr bool IsControl(char32_t code) {
  if (code <= 0x9f) return code < 0x20 || code >= 0x7f;
  const bool direction_mark = code == 0x061c || code == 0x200e || code == 0x200f;
  const bool separator_or_override = code >= 0x2028 && code <= 0x202e;
  const bool isolate = code >= 0x2066 && code <= 0x2069;
  return direction_mark || separator_or_override || isolate;
}

}  // namespace treefall
