// Finds the files of an upload.
#pragma once

#include <string>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall::cli {

struct LocalFile {
  std::string path;
  // The file's name in the release, and the name of the source that it was generated from.
  std::string name;
  std::string made_from;
  // Whether it was named on the command line, rather than found in a folder.
  bool named = false;
  // Whether to upload it even if it is a stripped binary.
  bool takes_stripped = false;
};

// Removes `.`, doubled slashes, and each `..` that can be resolved lexically.
std::string NormalPath(const std::string& path);

// Returns each file once. Inside a folder it skips tools' folders, installed packages, files that
// usually hold secrets, and links that loop or dangle. An error names the path that is missing or
// unreadable.
absl::StatusOr<std::vector<LocalFile>> FindFiles(const std::vector<std::string>& paths);

}  // namespace treefall::cli
