// Draws the trail, the last lines that ran before a failure, for the `pretty` format.
#pragma once

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Draws one line per row, folding loops and runs of library code. If the trail was turned off,
// draws the reason. Draws nothing for a report that has neither a trail nor a reason.
void DrawTrail(const v1::Report& report, const PrettyFormatOptions& options, Page& page);

}  // namespace treefall
