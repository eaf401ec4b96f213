#pragma once

#include <string>

#include "analysis/json/writer.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// One JSON object a node, each on a line that ends in a newline. docs/guides/trees.md lists the
// fields.
std::string FormatJsonLines(const v1::Tree& tree);
// The same objects, as an array.
void WriteNodes(const v1::Tree& tree, JsonWriter& json);

}  // namespace treefall
