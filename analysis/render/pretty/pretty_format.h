#pragma once

#include <string>

#include "treefall/v1/report.pb.h"

namespace treefall {

struct PrettyFormatOptions {
  // The terminal's width in cells. With 0, nothing is wrapped.
  int width = 0;
  bool color = false;
  // The lines of source on each side of a frame's own.
  int context = 2;
  bool carets = true;
  // Unfolds library frames, and keeps the source in a report of very many frames.
  bool all_frames = false;
};

// A report for a person at a terminal. The only controls in it are newlines and, with `color`,
// colours. Its size is linear in the report's, whatever the shape of the graph. The report is as a
// query returns it: with frames and sources, and with every index in range.
std::string FormatPretty(const v1::Report& report, const PrettyFormatOptions& options = {});

}  // namespace treefall
