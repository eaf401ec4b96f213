#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/terminal_text.h"
#include "analysis/text/source_lines.h"

namespace treefall {

// A range of source to show. Columns are in bytes. One that lies outside its line marks the end.
struct Snippet {
  const SourceLines& lines;
  // The style of each byte of the source; empty for none.
  std::span<const Style> highlights;
  int64_t line = 0;
  int64_t end_line = 0;
  // Without a column nothing is marked; without an end, the mark runs to the end of the line.
  std::optional<int64_t> column;
  std::optional<int64_t> end_column;
  // How many lines to show on each side.
  int context = 0;
  // What the first of `lines` is numbered.
  int64_t first_number = 1;
};

// Draws numbered lines with carets under the range. A line that does not fit is cut to a window
// around its mark, and a long range loses its middle. Draws nothing if there is no such line.
void DrawSnippet(const Snippet& snippet, Page& page);

// The style of each byte of a frame's source: keywords, strings, numbers and comments. Empty for a
// language that is neither Python nor like C.
std::vector<Style> Highlight(const v1::Frame& frame, const SourceLines& lines);

}  // namespace treefall
