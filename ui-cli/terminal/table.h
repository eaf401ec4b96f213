// Lays out a table that fits the terminal.
#pragma once

#include <string>
#include <vector>

#include "analysis/render/pretty/terminal_text.h"

namespace treefall::cli {

struct Column {
  std::string heading;
  bool right_aligned = false;
  // Cells are shortened to this width before any column is dropped. 0 means never shortened.
  int min_width = 0;
  // Whether the column is dropped when it is empty or the terminal is narrow, rightmost first.
  bool optional = false;
};

// Prints the headings and then one line for each row, within `width` cells as far as the columns
// allow. With a width of 0, nothing is shortened. Each row must have a cell for each column.
std::string FormatTable(const std::vector<Column>& columns,
                        const std::vector<std::vector<TextLine>>& rows, int width, bool color);

}  // namespace treefall::cli
