#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"

namespace treefall {

struct ReleaseFile {
  std::string path;
  std::vector<std::string> chunks;
  std::string made_from;
};

// The files that were uploaded for one release, by name. Any thread may read it.
class ReleaseFiles {
 public:
  using Files = std::vector<const ReleaseFile*>;

  explicit ReleaseFiles(std::vector<ReleaseFile> files);
  ReleaseFiles(const ReleaseFiles&) = delete;
  ReleaseFiles& operator=(const ReleaseFiles&) = delete;

  // Those whose name, or `made_from`, starts as that of `path` does, up to a dot.
  const Files& Kin(std::string_view path) const;
  // The one whose path ends in all of `path`, or in which `path` ends. The longest, of several.
  const ReleaseFile* At(std::string_view path) const;
  // The memory that it holds.
  size_t bytes() const;

 private:
  const std::vector<ReleaseFile> files_;
  absl::flat_hash_map<std::string, Files> by_start_;
};

// Of a path, or a URL. A name such as `<orders>` loses its brackets.
std::string_view FileName(std::string_view path);

// The name without its extension, nor a `.min` before that.
std::string_view Stem(std::string_view path);

// Without `.` and `..`, and for a URL without its query.
std::vector<std::string_view> Components(std::string_view path);

// How many components they end in alike.
size_t SharedEnding(std::string_view a, std::string_view b);

}  // namespace treefall
