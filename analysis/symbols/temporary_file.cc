#include "analysis/symbols/temporary_file.h"

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <cstring>

#include "absl/strings/str_cat.h"

namespace treefall {
namespace {

absl::Status TemporaryFileError(const std::string& folder) {
  return absl::FailedPreconditionError(absl::StrCat("cannot write a temporary file to ", folder,
                                                    ": ", std::strerror(errno),
                                                    "; set TMPDIR to another folder"));
}

}  // namespace

absl::StatusOr<TemporaryFile> TemporaryFile::Create() {
  const char* folder = std::getenv("TMPDIR");
  // /tmp comes last because it is often in memory.
  if (folder == nullptr || *folder == '\0')
    folder = access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
  std::string path = absl::StrCat(folder, "/treefall-XXXXXX");
  const int fd = mkostemp(path.data(), O_CLOEXEC);
  if (fd < 0) return TemporaryFileError(folder);
  unlink(path.c_str());
  return TemporaryFile(folder, fd);
}

TemporaryFile::~TemporaryFile() {
  if (fd_ >= 0) close(fd_);
}

absl::Status TemporaryFile::Append(std::string_view bytes) {
  if (bytes.empty()) return absl::OkStatus();
  if (bytes[0] == 0 && std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0) {
    size_ += bytes.size();
    return ftruncate(fd_, static_cast<off_t>(size_)) == 0 ? absl::OkStatus()
                                                          : TemporaryFileError(folder_);
  }
  for (ssize_t written = 0; !bytes.empty(); bytes.remove_prefix(written), size_ += written) {
    written = pwrite(fd_, bytes.data(), bytes.size(), static_cast<off_t>(size_));
    if (written < 0) return TemporaryFileError(folder_);
  }
  return absl::OkStatus();
}

}  // namespace treefall
