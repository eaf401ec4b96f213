#pragma once

#include <string>

#include "treefall/v1/query.pb.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {

// An issue for a person: its status and figures, what its key is made of, its message shapes, its
// spread, its history and the issues merged into it. Ends in one newline.
std::string FormatIssue(const v1::GetIssueResponse& details, const Console& console);

}  // namespace treefall::cli
