#pragma once

#include <span>
#include <string_view>

namespace treefall {

struct Asset {
  std::string_view name;
  std::string_view bytes;
};

// The dashboard's files, which the build embeds from this folder.
std::span<const Asset> Assets();

}  // namespace treefall
