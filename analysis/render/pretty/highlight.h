#pragma once

#include <vector>

#include "analysis/render/pretty/terminal_text.h"
#include "analysis/text/source_lines.h"

namespace treefall {

// The style of each byte of a frame's source: keywords, strings, numbers and comments. Empty for a
// language that is neither Python nor like C.
std::vector<Style> Highlight(const v1::Frame& frame, const SourceLines& lines);

}  // namespace treefall
