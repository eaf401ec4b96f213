#pragma once

#include <string_view>

#include "absl/container/flat_hash_map.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// For each file in a tree, the shortest end of its path that tells it from the others. A library's
// file and an `__init__.py` keep their folder. It points into the tree.
absl::flat_hash_map<std::string_view, std::string_view> ShortPaths(const v1::Tree& tree);

}  // namespace treefall
