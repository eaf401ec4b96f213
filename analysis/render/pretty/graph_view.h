#pragma once

#include "analysis/render/pretty/page.h"
#include "analysis/render/pretty/pretty_format.h"
#include "analysis/render/pretty/stack_view.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Draws a report's exceptions: each chain oldest first, and each group as a tree followed by its
// distinct members. An exception or a stack that is reached again is only pointed to. It does not
// recurse.
void DrawExceptions(const v1::Report& report, const PrettyFormatOptions& options, StackView& stacks,
                    Page& page);

}  // namespace treefall
