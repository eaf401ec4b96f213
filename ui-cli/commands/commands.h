#pragma once

#include <vector>

#include "ui-cli/command.h"

namespace treefall::cli {

Command IssuesCommand();
Command ReportsCommand();
Command ShowCommand();
Command RunCommand();
Command LocateCommand();

// In the order of `treefall --help`.
inline std::vector<Command> AllCommands() {
  return {IssuesCommand(), ReportsCommand(), ShowCommand(), RunCommand(), LocateCommand()};
}

}  // namespace treefall::cli
