// The system calls that a spool is made of. Throughout agent/spool, a function that fails leaves
// the cause in errno.
#pragma once

#include <sys/resource.h>

#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <optional>
#include <string>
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

// A file mapped shared and writable. It needs no descriptor, so the host may close all of its own.
class Mapping {
 public:
  // Maps the first `size` bytes of a file that has them.
  static std::optional<Mapping> Of(const ScopedFd& file, size_t size);
  // Reserves their blocks first: on a full disk, a write to a mapped hole is a SIGBUS.
  static std::optional<Mapping> Reserving(const ScopedFd& file, size_t size);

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

// The names in a folder, sorted. None if it cannot be read.
std::vector<std::string> ListFolder(const std::string& folder);

// A clock that never goes back, and costs a few nanoseconds.
int64_t CoarseMillis();

uint64_t Random64();

// Of a variable that is a switch: anything but nothing, 0, false, no or off.
bool IsOn(const std::string& value);

// Sixteen digits.
std::string Hex64(uint64_t value);

// For a program that an agent starts: it inherits limits that were meant for the application.
inline void RaiseSoftLimits() {
  for (const auto resource : {RLIMIT_NOFILE, RLIMIT_AS, RLIMIT_DATA}) {
    rlimit limit{};
    getrlimit(resource, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(resource, &limit);
  }
}

}  // namespace treefall::spool
