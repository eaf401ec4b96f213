#include "analysis/remap/release_files.h"

#include <algorithm>

namespace treefall {
namespace {

std::string_view WithoutQuery(std::string_view path) {
  const bool is_url = path.find("://") != std::string_view::npos;
  return is_url ? path.substr(0, path.find_first_of("?#")) : path;
}

std::string BaseName(std::string_view path) {
  const std::string_view name = FileName(path);
  return std::string(name.substr(0, name.find('.')));
}

}  // namespace

ReleaseFiles::ReleaseFiles(std::vector<ReleaseFile> files) : files_(std::move(files)) {
  for (const ReleaseFile& file : files_) {
    const std::string base_name = BaseName(file.path);
    const std::string of_source = BaseName(file.made_from);
    by_base_name_[base_name].push_back(&file);
    if (!file.made_from.empty() && of_source != base_name)
      by_base_name_[of_source].push_back(&file);
  }
}

const ReleaseFiles::Files& ReleaseFiles::WithSimilarName(std::string_view path) const {
  static const Files none;
  const auto found = by_base_name_.find(BaseName(path));
  return found != by_base_name_.end() ? found->second : none;
}

const ReleaseFile* ReleaseFiles::At(std::string_view path) const {
  const size_t size = Components(path).size();
  const ReleaseFile* best = nullptr;
  size_t best_length = 0;
  for (const ReleaseFile* file : WithSimilarName(path)) {
    if (file->path == path) return file;
    const size_t shared = CommonSuffixLength(file->path, path);
    if (shared < best_length || shared != std::min(size, Components(file->path).size())) continue;
    best = shared > best_length ? file : nullptr;  // A tie gives null.
    best_length = shared;
  }
  return best;
}

size_t ReleaseFiles::bytes() const {
  constexpr size_t kEntryBytes = 128;
  size_t bytes = 0;
  for (const ReleaseFile& file : files_) {
    bytes += kEntryBytes * (1 + file.chunks.size()) + 2 * file.path.size() + file.made_from.size();
  }
  return bytes;
}

std::string_view FileName(std::string_view path) {
  if (path.starts_with('<') && path.ends_with('>')) path = path.substr(1, path.size() - 2);
  path = WithoutQuery(path);
  return path.substr(path.find_last_of("/\\") + 1);
}

std::string_view Stem(std::string_view path) {
  std::string_view name = FileName(path);
  name = name.substr(0, name.rfind('.'));
  if (name.ends_with(".min")) name.remove_suffix(4);
  return name;
}

std::vector<std::string_view> Components(std::string_view path) {
  std::vector<std::string_view> components;
  for (path = WithoutQuery(path); !path.empty();) {
    const std::string_view part = path.substr(0, path.find_first_of("/\\"));
    if (!part.empty() && part != "." && part != "..") components.push_back(part);
    path.remove_prefix(std::min(part.size() + 1, path.size()));
  }
  return components;
}

size_t CommonSuffixLength(std::string_view a, std::string_view b) {
  const std::vector<std::string_view> left = Components(a);
  const std::vector<std::string_view> right = Components(b);
  return std::mismatch(left.rbegin(), left.rend(), right.rbegin(), right.rend()).first -
         left.rbegin();
}

}  // namespace treefall
