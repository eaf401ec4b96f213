// The formats of line tables, each read into one common shape.
#pragma once

#include <cstdint>
#include <limits>
#include <vector>

#include "absl/status/statusor.h"
#include "treefall/v1/code.pb.h"

namespace treefall {

// Bytecode that has one position. A table's spans follow each other with no gap, from offset 0.
struct LineSpan {
  static constexpr int32_t kUnknown = std::numeric_limits<int32_t>::min();
  // The `end` of a span whose end the table does not give.
  static constexpr int64_t kOpenEnd = std::numeric_limits<int64_t>::max();

  int64_t end = 0;
  int32_t line = kUnknown;
  int32_t end_line = kUnknown;
  int32_t column = kUnknown;
  int32_t end_column = kUnknown;
};

// The spans of `table`, none of them empty. InvalidArgument, naming the byte, if it is damaged.
absl::StatusOr<std::vector<LineSpan>> ReadLineSpans(const v1::LineTable& table);

}  // namespace treefall
