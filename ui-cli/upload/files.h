// Which files an upload is made of.
#pragma once

#include <string>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall::cli {

struct LocalFile {
  // Where it is read from.
  std::string path;
  // What the release calls it, and the file that it was made from.
  std::string name;
  std::string made_from;
  // It was an argument, and not found in a folder.
  bool named = false;
};

// A path without `.`, doubled slashes and the `..` that can be worked out.
std::string NormalPath(const std::string& path);

// Each file once. Below a named folder, it leaves out tools' folders, installed packages, files
// that usually hold secrets, and links that loop or lead nowhere. An error names the path that is
// missing or cannot be read.
absl::StatusOr<std::vector<LocalFile>> FindFiles(const std::vector<std::string>& paths);

}  // namespace treefall::cli
