#include "agent/spool/system.h"

#include <dirent.h>
#include <fcntl.h>
#include <strings.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cinttypes>
#include <cstdio>
#include <ctime>
#include <memory>

namespace treefall::spool {

ScopedFd::~ScopedFd() {
  const int cause = errno;
  if (fd_ >= 0) close(fd_);
  errno = cause;
}

std::optional<Mapping> Mapping::Of(const ScopedFd& file, size_t size) {
  void* data = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0);
  if (data == MAP_FAILED) return std::nullopt;
  return Mapping(static_cast<char*>(data), size);
}

std::optional<Mapping> Mapping::Allocate(const ScopedFd& file, size_t size) {
  // Exceeding this limit raises SIGXFSZ, which would kill the application.
  if (rlimit limit{}; getrlimit(RLIMIT_FSIZE, &limit) == 0 && size > limit.rlim_cur) {
    errno = EFBIG;
    return std::nullopt;
  }
  do {
    errno = posix_fallocate(file.get(), 0, static_cast<off_t>(size));
  } while (errno == EINTR);
  return errno == 0 ? Of(file, size) : std::nullopt;
}

Mapping::~Mapping() {
  if (data_ != nullptr) munmap(data_, size_);
}

void Mapping::KeepFirstPage() {
  const size_t page = getpagesize();
  if (size_ > page && munmap(data_ + page, size_ - page) == 0) size_ = page;
}

std::vector<std::string> ListFolder(const std::string& folder) {
  std::vector<std::string> names;
  const std::unique_ptr<DIR, int (*)(DIR*)> listing(opendir(folder.c_str()), closedir);
  while (const dirent* entry = listing ? readdir(listing.get()) : nullptr) {
    names.emplace_back(entry->d_name);
  }
  std::ranges::sort(names);
  return names;
}

int64_t CoarseMillis() {
  timespec now{};
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return now.tv_sec * 1000 + now.tv_nsec / 1'000'000;
}

uint64_t Random64() {
  uint64_t value = 0;
  if (getrandom(&value, sizeof value, GRND_NONBLOCK) == sizeof value) return value;
  // getrandom fails early in boot, and in a sandbox that forbids it.
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  value = (now.tv_sec << 30 ^ now.tv_nsec) * uint64_t{0x9e3779b97f4a7c15};
  return value ^ static_cast<uint64_t>(getpid()) << 40 ^ reinterpret_cast<uintptr_t>(&now);
}

bool IsOn(const std::string& value) {
  return std::ranges::none_of(std::array{"", "0", "false", "no", "off"},
                              [&](const char* off) { return strcasecmp(value.c_str(), off) == 0; });
}

std::string Hex64(uint64_t value) {
  char digits[17];
  std::snprintf(digits, sizeof digits, "%016" PRIx64, value);
  return digits;
}

}  // namespace treefall::spool
