#include "daemon/config/data_folder.h"

#include <fcntl.h>
#include <spdlog/spdlog.h>
#include <sys/file.h>
#include <unistd.h>

#include <cerrno>
#include <fstream>

#include "absl/strings/str_cat.h"

namespace treefall {
namespace {

namespace fs = std::filesystem;

absl::Status Unusable(const fs::path& folder, std::error_code error) {
  return absl::FailedPreconditionError(
      absl::StrCat("cannot use the data folder ", folder.string(), " (", error.message(),
                   "); give a folder that this user can write in --data"));
}

// Restricts the folder only if it holds nothing but the daemon's files. Otherwise other programs
// may need it.
void MakePrivate(const fs::path& folder) {
  std::error_code error;
  const auto has = [&](fs::perms bits) {
    return (fs::status(folder, error).permissions() & bits) != fs::perms::none;
  };
  bool is_shared = has(fs::perms::sticky_bit);
  for (const fs::path& entry : fs::directory_iterator(folder, error)) {
    const std::string name = entry.filename();
    if (name.starts_with("treefall.db") && fs::is_regular_file(entry, error)) {
      fs::permissions(entry, fs::perms::owner_read | fs::perms::owner_write, error);
    } else if (name != "treefalld.lock" && !name.ends_with(".reserve") && name != "lost+found") {
      is_shared = true;
    }
  }
  if (!is_shared) fs::permissions(folder, fs::perms::owner_all, error);
  if (has(fs::perms::group_all | fs::perms::others_all)) {
    spdlog::warn("other users can enter the data folder {}; close it with chmod 700",
                 folder.string());
  }
}

absl::Status InUse(const fs::path& folder, const fs::path& lock) {
  pid_t holder = 0;
  std::ifstream(lock) >> holder;
  return absl::FailedPreconditionError(
      absl::StrCat("the data folder ", folder.string(), " is in use by another treefalld",
                   holder > 0 ? absl::StrCat(" (process ", holder, ")") : "",
                   "; stop that one, or give another folder in --data"));
}

}  // namespace

absl::StatusOr<std::unique_ptr<DataFolderLock>> DataFolderLock::Take(const fs::path& folder) {
  std::error_code error;
  fs::create_directories(folder, error);
  if (error) return Unusable(folder, error);
  MakePrivate(folder);

  const fs::path file = folder / "treefalld.lock";
  const int fd = open(file.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
  if (fd < 0) return Unusable(folder, {errno, std::generic_category()});
  std::unique_ptr<DataFolderLock> lock(new DataFolderLock(fd));
  if (flock(fd, LOCK_EX | LOCK_NB) != 0) {
    return errno == EWOULDBLOCK ? InUse(folder, file)
                                : Unusable(folder, {errno, std::generic_category()});
  }
  // The process id is only for the error above, so it does not matter if a full disk loses it.
  if (ftruncate(fd, 0) == 0) dprintf(fd, "%d\n", getpid());
  return lock;
}

DataFolderLock::~DataFolderLock() { close(fd_); }

}  // namespace treefall
