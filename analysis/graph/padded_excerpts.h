// Converts a report for a client that does not know Frame.source_line_offset.
#pragma once

#include "treefall/v1/report.pb.h"

namespace treefall {

// Returns `excerpt` with `offset` blank lines before it, and with its new hash.
v1::Source PaddedSource(const v1::Source& excerpt, uint32_t offset);

// Replaces each offset by that many blank lines at the start of the frame's source. The padded
// sources may take 4 MiB in all, and a frame whose source does not fit loses it. Inner frames are
// served first. `report` must contain its sources.
void PadExcerpts(v1::Report& report);

}  // namespace treefall
