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

// The formats of line tables, each read into one common shape.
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

// The format that a CPython version ("2.7", "3.12.1") uses. InvalidArgument if it is no version.
absl::StatusOr<v1::LineTable::Format> LineTableFormatOf(std::string_view python_version);

// A line table, decoded once for any number of look-ups. Any thread may use it.
class DecodedLineTable {
 public:
  // InvalidArgument, naming the byte, if the table is damaged.
  static absl::StatusOr<DecodedLineTable> Decode(const v1::LineTable& table);

  // The position of the instruction at `offset`, in bytes. All is unknown outside the table.
  v1::Position Locate(int32_t offset) const;

 private:
  void AddDraftColumns(int32_t offset, v1::Position& position) const;

  std::vector<LineSpan> spans_;
  // Where each longest run of bytecode on one line ends.
  std::vector<int64_t> run_ends_;
  std::string draft_columns_;
};

// Answers the Locate RPC and `treefall locate`.
absl::StatusOr<v1::LocateResponse> Locate(const v1::LocateRequest& request);

}  // namespace treefall
