// Draws a joint tree for a person at a terminal.
#pragma once

#include <string>
#include <vector>

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/render/pretty/tree_rows.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// The result is as safe to print as that of FormatPretty, and its size is linear in the tree at any
// depth. Only the options `width`, `color` and `all_frames` apply.
std::string FormatTree(const v1::Tree& tree, const PrettyFormatOptions& options = {});

// Draws a tree with a caption for each node. `below_root` omits the tree's only root, which the
// caller has drawn on the line above.
void DrawTree(const v1::Tree& tree, const std::vector<Caption>& captions, bool below_root,
              const PrettyFormatOptions& options, Page& page);

}  // namespace treefall
