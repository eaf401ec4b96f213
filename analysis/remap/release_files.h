// Looks up a release's uploaded files by path. Paths in reports rarely equal the uploaded ones, so
// paths are compared by their last components.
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

// The files that were uploaded for one release. Any thread may read it.
class ReleaseFiles {
 public:
  using Files = std::vector<const ReleaseFile*>;

  explicit ReleaseFiles(std::vector<ReleaseFile> files);
  ReleaseFiles(const ReleaseFiles&) = delete;
  ReleaseFiles& operator=(const ReleaseFiles&) = delete;

  // The files whose name or `made_from` equals the file name of `path` up to the first dot.
  const Files& WithSimilarName(std::string_view path) const;
  // The file whose path is a suffix of `path`, or the reverse. The longest wins. Null on a tie.
  const ReleaseFile* At(std::string_view path) const;
  // Memory use.
  size_t bytes() const;

 private:
  const std::vector<ReleaseFile> files_;
  absl::flat_hash_map<std::string, Files> by_base_name_;
};

// The last component of a path or URL. For a name such as `<orders>`, the text inside the brackets.
std::string_view FileName(std::string_view path);

// The file name without its extension, and without a `.min` before that.
std::string_view Stem(std::string_view path);

// Omits `.` and `..`, and the query of a URL.
std::vector<std::string_view> Components(std::string_view path);

// How many trailing components the two paths share.
size_t CommonSuffixLength(std::string_view a, std::string_view b);

}  // namespace treefall
