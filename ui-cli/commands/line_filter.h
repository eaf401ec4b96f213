#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "absl/status/statusor.h"

namespace treefall::cli {

// Reads lines of text as editors and shells save them: UTF-8, UTF-16 or UTF-32, with or without a
// byte-order mark, ending in LF, CRLF or CR. It returns a line as soon as that has arrived.
class LineReader {
 public:
  explicit LineReader(int descriptor) : descriptor_(descriptor) {}

  // The next line that is not blank, in UTF-8 and without its terminator; nothing at the end.
  absl::StatusOr<std::optional<std::string>> Next();

  // The number of the line last returned, from 1. Blank lines count.
  int64_t number() const { return number_; }

 private:
  // Reads until `bytes` are buffered, or the input ends or fails. True in the first case.
  bool Fill(size_t bytes);
  void DetectEncoding();
  std::optional<uint32_t> PeekUnit();
  // Appends one line to `line`. False at the end of the input.
  bool ReadLine(std::string& line);

  int descriptor_;
  std::string buffer_;
  size_t at_ = 0;
  bool ended_ = false;
  int error_ = 0;
  size_t unit_bytes_ = 0;
  bool big_endian_ = false;
  bool after_return_ = false;
  int64_t number_ = 0;
};

}  // namespace treefall::cli
