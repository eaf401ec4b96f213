#pragma once

#include <filesystem>
#include <memory>

#include "absl/status/statusor.h"

namespace treefall {

// One daemon's hold on its data folder. The kernel lets go of it however the process ends.
class DataFolderLock {
 public:
  // Creates the folder, private to this user, if it is absent. FailedPrecondition, naming the other
  // process, if it is in use.
  static absl::StatusOr<std::unique_ptr<DataFolderLock>> Take(const std::filesystem::path& folder);

  DataFolderLock(const DataFolderLock&) = delete;
  DataFolderLock& operator=(const DataFolderLock&) = delete;
  ~DataFolderLock();

 private:
  explicit DataFolderLock(int fd) : fd_(fd) {}

  const int fd_;
};

}  // namespace treefall
