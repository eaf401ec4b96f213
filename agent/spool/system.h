// Wrappers for the system calls that a spool needs. Throughout agent/spool, a function that fails
// leaves the cause in errno.
#pragma once

#include <sys/resource.h>

#include <cstddef>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace treefall::spool {

class ScopedFd {
 public:
  explicit ScopedFd(int fd = -1) : fd_(fd) {}
  ScopedFd(ScopedFd&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  ScopedFd& operator=(ScopedFd&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~ScopedFd();

  int get() const { return fd_; }
  explicit operator bool() const { return fd_ >= 0; }

 private:
  int fd_;
};

// A shared, writable mapping of a file. It keeps no descriptor, so the application may close all.
class Mapping {
 public:
  // Maps the first `size` bytes of a file that is at least that long.
  static std::optional<Mapping> Of(const ScopedFd& file, size_t size);
  // Like Of, but allocates the blocks first: on a full disk, writing to a hole raises SIGBUS.
  static std::optional<Mapping> Allocate(const ScopedFd& file, size_t size);

  Mapping(Mapping&& other) noexcept
      : data_(std::exchange(other.data_, nullptr)), size_(other.size_) {}
  Mapping& operator=(Mapping&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~Mapping();

  char* data() const { return data_; }
  size_t size() const { return size_; }

  // Unmaps all but the first page.
  void KeepFirstPage();

 private:
  Mapping(char* data, size_t size) : data_(data), size_(size) {}

  char* data_;
  size_t size_;
};

// Creates the file `path` with `size` bytes, which `fill` initializes before the file has its name.
// Unless `may_replace`, fails with EEXIST if another process was first.
std::optional<Mapping> CreateFile(const std::string& path, size_t size,
                                  const std::function<void(char*)>& fill, bool may_replace = true);

// Maps a whole file. Fails with ENODATA if it is shorter than `min_size`.
std::optional<Mapping> MapFile(const std::string& path, size_t min_size);

// Returns the bytes that this user may still write to the file system of `folder`.
uint64_t FreeBytes(const std::string& folder);

// Returns the sorted names in a folder, or none if the folder cannot be read.
std::vector<std::string> ListFolder(const std::string& folder);

// A monotonic clock that takes only a few nanoseconds to read.
int64_t CoarseMillis();

uint64_t Random64();

// Parses a boolean environment variable. Every value is true except "", 0, false, no and off.
bool IsOn(const std::string& value);

// Formats `value` as sixteen hexadecimal digits.
std::string Hex64(uint64_t value);
// Formats each byte as two hexadecimal digits.
std::string HexBytes(std::string_view bytes);

// Raises the soft limits on descriptors and memory to the hard limits. The courier and the
// inspector call this because they inherit limits that were meant for the application.
inline void RaiseSoftLimits() {
  for (const auto resource : {RLIMIT_NOFILE, RLIMIT_AS, RLIMIT_DATA}) {
    rlimit limit{};
    getrlimit(resource, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(resource, &limit);
  }
}

}  // namespace treefall::spool
