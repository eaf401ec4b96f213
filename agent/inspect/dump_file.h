// Gives random access to a core file or a minidump, even one that is compressed or in a pipe.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace treefall::inspect {

struct DumpFile {
  // `path` is "-" for standard input. What cannot be mapped as it is goes through a temporary file.
  // Fails unless the content starts as a core file or a minidump does.
  static absl::StatusOr<DumpFile> Open(const std::string& path);

  std::string name;  // For messages.
  std::string_view bytes;
  // When the file was written. For a pipe, when it was read.
  int64_t written_nanos = 0;
  // Why decompression stopped early, or "". `bytes` has all that came before.
  std::string damage;
  std::shared_ptr<void> mapping;
};

}  // namespace treefall::inspect
