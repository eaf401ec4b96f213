#include "analysis/render/pretty/short_paths.h"

#include <algorithm>
#include <vector>

namespace treefall {
namespace {

// The size of the whole parts that both paths end in.
size_t SharedEnd(std::string_view a, std::string_view b) {
  const size_t bytes = std::mismatch(a.rbegin(), a.rend(), b.rbegin(), b.rend()).first - a.rbegin();
  if (bytes == std::min(a.size(), b.size())) return bytes;
  const size_t slash = a.find('/', a.size() - bytes);
  return slash == std::string_view::npos ? 0 : a.size() - slash - 1;
}

// The fewest whole parts at the end of `path` that are longer than `bytes`.
std::string_view EndLongerThan(std::string_view path, size_t bytes) {
  if (bytes + 2 > path.size()) return path;
  const size_t slash = path.rfind('/', path.size() - bytes - 2);
  return slash == std::string_view::npos || slash == 0 ? path : path.substr(slash + 1);
}

}  // namespace

absl::flat_hash_map<std::string_view, std::string_view> ShortPaths(const v1::Tree& tree) {
  absl::flat_hash_map<std::string_view, std::string_view> short_paths;
  std::vector<std::string_view> files;
  for (const v1::TreeNode& node : tree.nodes()) {
    const std::string_view name = EndLongerThan(node.file(), 0);
    const bool with_folder = !node.in_app() || name.starts_with("__");
    const std::string_view least = with_folder ? EndLongerThan(node.file(), name.size()) : name;
    if (short_paths.try_emplace(node.file(), least).second) files.push_back(node.file());
  }
  // Sorted from the end, each path shares the most with a neighbour.
  std::ranges::sort(files, [](std::string_view a, std::string_view b) {
    return std::lexicographical_compare(a.rbegin(), a.rend(), b.rbegin(), b.rend());
  });
  for (size_t i = 1; i < files.size(); ++i) {
    const size_t shared = SharedEnd(files[i - 1], files[i]);
    for (const std::string_view file : {files[i - 1], files[i]}) {
      std::string_view& end = short_paths[file];
      if (end.size() <= shared) end = EndLongerThan(file, shared);
    }
  }
  return short_paths;
}

}  // namespace treefall
