#pragma once

#include <string>

#include "treefall/v1/tree.pb.h"

namespace treefall {

// One JSON object a node, each on a line that ends in a newline. docs/trees.md lists the fields.
std::string FormatJsonLines(const v1::Tree& tree);

}  // namespace treefall
