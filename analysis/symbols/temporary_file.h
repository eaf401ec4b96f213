// An unnamed file, for data that may be too large for memory.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/statusor.h"

namespace treefall {

// Its errors are FailedPrecondition, and name the folder and the cause.
class TemporaryFile {
 public:
  // Creates the file in $TMPDIR, or else in the first of /var/tmp and /tmp that can be written.
  static absl::StatusOr<TemporaryFile> Create();

  TemporaryFile(TemporaryFile&& other) noexcept
      : folder_(std::move(other.folder_)), fd_(std::exchange(other.fd_, -1)), size_(other.size_) {}
  ~TemporaryFile();

  // Bytes that are all zero take no disk space.
  absl::Status Append(std::string_view bytes);

  int fd() const { return fd_; }

 private:
  TemporaryFile(std::string folder, int fd) : folder_(std::move(folder)), fd_(fd) {}

  std::string folder_;
  int fd_;
  uint64_t size_ = 0;
};

}  // namespace treefall
