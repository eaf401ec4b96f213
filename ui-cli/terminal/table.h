#pragma once

#include <string>
#include <vector>

#include "analysis/render/pretty/terminal_text.h"

namespace treefall::cli {

struct Column {
  std::string heading;
  bool right_aligned = false;
  // How far its cells are shortened before any column is left out; 0 for never shortened.
  int least_width = 0;
  // Whether it is left out when it is empty, or the terminal is narrow. The rightmost goes first.
  bool optional = false;
};

// Lays out a heading and one line a row, within `width` cells as far as the columns allow. With a
// width of 0, nothing is shortened. Each row has a cell for each column.
std::string FormatTable(const std::vector<Column>& columns,
                        const std::vector<std::vector<TextLine>>& rows, int width, bool color);

}  // namespace treefall::cli
