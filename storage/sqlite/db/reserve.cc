#include "storage/sqlite/db/reserve.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>

namespace treefall::sqlite {
namespace {

// The name does not start with the database's, so that copying treefall.db* leaves it out.
std::filesystem::path ReservePath(const std::filesystem::path& database) {
  std::string name = database.filename();
  std::ranges::replace(name, '.', '-');
  return database.parent_path() / (name + ".reserve");
}

uint64_t SizeOrZero(const std::string& file) {
  struct stat status{};
  return stat(file.c_str(), &status) == 0 ? status.st_size : 0;
}

}  // namespace

DiskSpace MeasureDisk(const std::filesystem::path& database) {
  // Some file systems report no size.
  constexpr uint64_t kUnlimited = uint64_t{1} << 60;
  DiskSpace space{kUnlimited, kUnlimited, SizeOrZero(database),
                  SizeOrZero(database.native() + "-wal"), SizeOrZero(ReservePath(database))};
  const std::filesystem::path folder = database.has_parent_path() ? database.parent_path() : ".";
  if (struct statvfs volume{}; statvfs(folder.c_str(), &volume) == 0 && volume.f_blocks > 0) {
    space.volume = volume.f_blocks * volume.f_frsize;
    space.free = volume.f_bavail * volume.f_frsize;
    space.is_read_only = (volume.f_flag & ST_RDONLY) != 0;
  }
  return space;
}

absl::StatusOr<std::unique_ptr<Reserve>> Reserve::Open(const std::filesystem::path& database) {
  const int fd =
      open(ReservePath(database).c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
  std::unique_ptr<Reserve> reserve(new Reserve(fd));
  if (flock(fd, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
    return absl::FailedPreconditionError(
        database.string() + " is in use by another treefalld; stop that one, or name another file");
  }
  return reserve;
}

Reserve::~Reserve() {
  if (fd_ >= 0) close(fd_);
}

bool Reserve::ReleaseIfNeeded(const DiskSpace& space) const {
  return space.free < space.WantedReserve() && ftruncate(fd_, 0) == 0;
}

void Reserve::Refill(const DiskSpace& space) const {
  const uint64_t bytes = std::min(space.WantedReserve(), space.reserve + space.free);
  // After a failure the reserve is short, which DiskSpace::MinFree makes up for.
  if (bytes > space.reserve) posix_fallocate(fd_, 0, static_cast<off_t>(bytes));
}

}  // namespace treefall::sqlite
