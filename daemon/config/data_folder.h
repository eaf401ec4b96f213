// Creates and locks the data folder.
#pragma once

#include <filesystem>
#include <memory>

#include "absl/status/statusor.h"

namespace treefall {

// Keeps a second daemon out of a data folder. The kernel releases the lock however the process
// ends.
class DataFolderLock {
 public:
  // Creates the folder if needed, private to this user. Fails with FailedPrecondition if the folder
  // is unusable or in use, and then names the other process.
  static absl::StatusOr<std::unique_ptr<DataFolderLock>> Take(const std::filesystem::path& folder);

  DataFolderLock(const DataFolderLock&) = delete;
  DataFolderLock& operator=(const DataFolderLock&) = delete;
  ~DataFolderLock();

 private:
  explicit DataFolderLock(int fd) : fd_(fd) {}

  const int fd_;
};

}  // namespace treefall
