#pragma once

#include <cstdint>
#include <functional>
#include <string_view>

#include "absl/status/status.h"

namespace treefall::cli {

// An error from either function stops the reading.
struct LogSink {
  // The next text. `file_bytes` is how much more of the file has been read.
  std::function<absl::Status(std::string_view text, uint64_t file_bytes)> on_text;
  // Called each second. `is_quiet` says that nothing came in it.
  std::function<absl::Status(bool is_quiet)> on_wait;
};

// Reads to the end, as the bytes come. It undoes gzip, and turns UTF-16 and UTF-32 into UTF-8.
// DataLoss for a gzip stream that is damaged or cut off, after all that could be read of it.
absl::Status ReadLog(int descriptor, const LogSink& sink);

}  // namespace treefall::cli
