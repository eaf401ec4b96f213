#pragma once

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Draws the last lines that ran, one a row, with loops and runs of library code folded; or why
// the trail was off. Draws nothing for a report that has neither.
void DrawTrail(const v1::Report& report, const PrettyFormatOptions& options, Page& page);

}  // namespace treefall
