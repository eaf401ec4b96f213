#pragma once

#include <cstdint>
#include <optional>

namespace treefall {

// A place in a text. Lines count from 1, and columns from 0, end exclusive. With no end it is a
// point, and with no column either, a whole line.
struct TextSpan {
  int32_t line = 0;
  std::optional<int32_t> column;
  std::optional<int32_t> end_line;
  std::optional<int32_t> end_column;

  bool operator==(const TextSpan&) const = default;
};

}  // namespace treefall
