#include "agent/spool/system.h"

#include <dirent.h>
#include <fcntl.h>
#include <strings.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cinttypes>
#include <cstdio>
#include <ctime>
#include <memory>

#include "agent/spool/format.h"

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

std::optional<Mapping> CreateFile(const std::string& path, size_t size,
                                  const std::function<void(char*)>& fill, bool may_replace) {
  const std::string unfinished = (path + "." + Hex64(Random64())).append(kUnfinishedSuffix);
  const ScopedFd file(open(unfinished.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) return std::nullopt;
  std::optional<Mapping> mapping = Mapping::Allocate(file, size);
  if (mapping) {
    fill(mapping->data());
    if (may_replace && std::rename(unfinished.c_str(), path.c_str()) == 0) return mapping;
    if (may_replace || link(unfinished.c_str(), path.c_str()) != 0) mapping.reset();
  }
  const int cause = errno;
  unlink(unfinished.c_str());
  errno = cause;
  return mapping;
}

std::optional<Mapping> MapFile(const std::string& path, size_t min_size) {
  const ScopedFd file(open(path.c_str(), O_RDWR | O_CLOEXEC | O_NOFOLLOW));
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) return std::nullopt;
  if (std::cmp_greater_equal(status.st_size, min_size)) return Mapping::Of(file, status.st_size);
  errno = ENODATA;
  return std::nullopt;
}

uint64_t FreeBytes(const std::string& folder) {
  struct statvfs disk{};
  // A file system with no size of its own, such as ramfs, has no blocks.
  const bool is_known = statvfs(folder.c_str(), &disk) == 0 && disk.f_blocks > 0;
  return is_known ? disk.f_bavail * disk.f_frsize : UINT64_MAX;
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

std::string HexBytes(std::string_view bytes) {
  std::string digits(2 * bytes.size(), '0');
  for (size_t at = 0; at < digits.size(); ++at) {
    digits[at] = "0123456789abcdef"[bytes[at / 2] >> (at % 2 == 0 ? 4 : 0) & 15];
  }
  return digits;
}

}  // namespace treefall::spool
