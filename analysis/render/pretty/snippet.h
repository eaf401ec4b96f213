// Draws lines of source, with line numbers, syntax highlighting and carets.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/terminal_text.h"
#include "analysis/text/source_lines.h"

namespace treefall {

// A range of source to show. Columns count bytes, and are clamped to their lines.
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
  // The number to show for line 1.
  int64_t first_number = 1;
};

// Draws numbered lines with carets under the range. A line that does not fit is cut to a window
// around its carets, and a long range loses its middle. Draws nothing if the line does not exist.
void DrawSnippet(const Snippet& snippet, Page& page);

// Returns the style of each byte of a frame's source, for keywords, strings, numbers and comments.
// Empty if the frame ran as Python but was written in another language.
std::vector<Style> Highlight(const v1::Frame& frame, const SourceLines& lines);

}  // namespace treefall
