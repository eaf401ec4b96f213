#pragma once

#include <vector>

#include "analysis/render/pretty/terminal_text.h"
#include "analysis/text/source_lines.h"

namespace treefall {

// The style of each byte of a Python source: keywords, strings, numbers and comments.
std::vector<Style> HighlightPython(const SourceLines& lines);

}  // namespace treefall
