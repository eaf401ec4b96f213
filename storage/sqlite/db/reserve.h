// Measures a database's volume, and holds back some of its space.
#pragma once

#include <filesystem>
#include <memory>

#include "absl/status/statusor.h"
#include "storage/model/disk_space.h"

namespace treefall::sqlite {

DiskSpace MeasureDisk(const std::filesystem::path& database);

// A file with no content beside the database. Deleting rows takes space in the log before it frees
// any, and so does opening the database. On a full volume, that space comes from this file.
class Reserve {
 public:
  // The file is also a lock: FailedPrecondition if another process has this database's reserve. If
  // the file cannot be created, the reserve stays empty.
  static absl::StatusOr<std::unique_ptr<Reserve>> Open(const std::filesystem::path& database);

  Reserve(const Reserve&) = delete;
  Reserve& operator=(const Reserve&) = delete;
  ~Reserve();

  // Gives the space to the volume, if that has less free. Returns whether the volume was that full.
  bool ReleaseIfNeeded(const DiskSpace& space) const;
  // Takes back as much as is free, up to DiskSpace::WantedReserve.
  void Refill(const DiskSpace& space) const;

 private:
  explicit Reserve(int fd) : fd_(fd) {}

  const int fd_;
};

}  // namespace treefall::sqlite
