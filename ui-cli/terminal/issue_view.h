// Formats the output of `treefall issue`.
#pragma once

#include <string>

#include "treefall/v1/query.pb.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {

// Shows the issue's status and counts, its key, its message shapes, its releases, hosts and
// environments, its history, and the issues merged into it. The text ends in one newline.
std::string FormatIssue(const v1::GetIssueResponse& details, const Console& console);

}  // namespace treefall::cli
