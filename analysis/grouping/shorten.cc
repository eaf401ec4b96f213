#include "analysis/grouping/shorten.h"

#include "common/text/unicode.h"

namespace treefall {

std::string Shorten(std::string_view text, size_t most) {
  if (text.size() <= most) return std::string(text);
  const size_t room = most - 3;
  // A character that lies across the cut starts at most three bytes before it.
  size_t end = room;
  for (size_t back = 1; back <= 3 && back <= room; ++back) {
    if (DecodeChar(text.substr(room - back)).bytes > back) end = room - back;
  }
  return std::string(text.substr(0, end)) + "...";
}

}  // namespace treefall
