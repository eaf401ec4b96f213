// The `pretty` format: a report for a person at a terminal.
#pragma once

#include <string>

#include "treefall/v1/report.pb.h"

namespace treefall {

struct PrettyFormatOptions {
  // The terminal's width in cells. With 0, nothing is wrapped.
  int width = 0;
  bool color = false;
  // How many lines of source to show before and after a frame's line.
  int context = 2;
  bool carets = true;
  // Unfolds library frames and equal threads, and keeps the source in a report of very many frames.
  bool all_frames = false;
};

// The only control codes in the result are newlines and, with `color`, colours. It is cut soon
// after MaxRenderedBytes, unless `all_frames` is set. `report` must be as a query returns it:
// with frames and sources, and with every index in range.
std::string FormatPretty(const v1::Report& report, const PrettyFormatOptions& options = {});

}  // namespace treefall
