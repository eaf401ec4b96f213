#pragma once

#include <string>
#include <vector>

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/render/pretty/tree_rows.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// A joint tree for a person at a terminal, as safe to print as FormatPretty's text, and linear in
// the tree however deep that is. Of the options, `width`, `color` and `all_frames` count.
std::string FormatTree(const v1::Tree& tree, const PrettyFormatOptions& options = {});

// Draws a tree with a caption for each node. `below_root` leaves out its only root, which then is
// the line above.
void DrawTree(const v1::Tree& tree, const std::vector<Caption>& captions, bool below_root,
              const PrettyFormatOptions& options, Page& page);

}  // namespace treefall
