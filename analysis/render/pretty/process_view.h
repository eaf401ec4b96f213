// Draws the state of a process for the `pretty` format: its tasks, threads and registers.
#pragma once

#include "analysis/diagnosis/wait_graph.h"
#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/render/pretty/stack_view.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// The thread that failed comes last, so that it is still on screen when the output ends.
void DrawProcess(const v1::Report& report, const WaitGraph& graph,
                 const PrettyFormatOptions& options, StackView& stacks, Page& page);

}  // namespace treefall
