// Decodes CPython's line tables, which map bytecode offsets to source positions. The formats are
// described in docs/internals/line-tables.md.
#pragma once

#include <cstdint>
#include <limits>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "treefall/v1/code.pb.h"
#include "treefall/v1/locate.pb.h"

namespace treefall {

// A range of bytecode with one position. A table's spans are contiguous, starting at offset 0.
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

// The format used by a CPython version such as "2.7" or "3.12.1". InvalidArgument for other text.
absl::StatusOr<v1::LineTable::Format> LineTableFormatOf(std::string_view python_version);

// A line table that is decoded once for many look-ups. Any thread may use it.
class DecodedLineTable {
 public:
  // InvalidArgument, naming the byte, if the table is damaged.
  static absl::StatusOr<DecodedLineTable> Decode(const v1::LineTable& table);

  // The position of the instruction at byte `offset`. No field is set outside the table.
  v1::Position Locate(int32_t offset) const;

 private:
  void AddDraftColumns(int32_t offset, v1::Position& position) const;

  std::vector<LineSpan> spans_;
  // The end offset of each maximal run of bytecode on one line.
  std::vector<int64_t> run_ends_;
  std::string draft_columns_;
};

// Answers the Locate RPC and `treefall locate`.
absl::StatusOr<v1::LocateResponse> Locate(const v1::LocateRequest& request);

}  // namespace treefall
