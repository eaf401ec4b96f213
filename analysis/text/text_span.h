#pragma once

#include <cstdint>
#include <optional>

namespace treefall {

// A range of text. Lines count from 1 and columns from 0, and the end is exclusive. A span with no
// end is a point, and one with no column is a whole line.
struct TextSpan {
  int32_t line = 0;
  std::optional<int32_t> column;
  std::optional<int32_t> end_line;
  std::optional<int32_t> end_column;

  bool operator==(const TextSpan&) const = default;
};

}  // namespace treefall
