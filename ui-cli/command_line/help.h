#pragma once

#include <string>
#include <vector>

#include "ui-cli/command.h"

namespace treefall::cli {

// The text of `treefall --help`.
std::string TopHelp(const std::vector<Command>& commands, const std::vector<Flag>& flags);

// The text of `treefall COMMAND --help`. `flags` are its own and the shared ones.
std::string CommandHelp(const Command& command, const std::vector<Flag>& flags);

}  // namespace treefall::cli
