// Draws the graph of a report's exceptions for the `pretty` format.
#pragma once

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/render/pretty/stack_view.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Draws each chain oldest first, and each group as a tree followed by its distinct members. An
// exception or a stack that appears again is only referred to. Does not recurse.
void DrawExceptions(const v1::Report& report, const PrettyFormatOptions& options, StackView& stacks,
                    Page& page);

}  // namespace treefall
