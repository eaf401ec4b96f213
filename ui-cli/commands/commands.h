// The list of all commands. Each is defined in the file of its name, except for those in triage.cc
// and inspect.cc, and `run`, which is in ui-cli/run/.
#pragma once

#include <vector>

#include "ui-cli/command_line/command.h"

namespace treefall::cli {

Command IssuesCommand();
Command IssueCommand();
Command ReportsCommand();
Command ShowCommand();
Command TreeCommand();
Command StatsCommand();
Command TailCommand();
Command ExportCommand();
Command ResolveCommand();
Command IgnoreCommand();
Command ReopenCommand();
Command MergeCommand();
Command UnmergeCommand();
Command RunCommand();
Command AttachCommand();
Command CoreCommand();
Command ImportCommand();
Command ProjectCommand();
Command TokenCommand();
Command BackupCommand();
Command MigrateCommand();
Command UploadCommand();
Command RemapCommand();
Command LocateCommand();
Command CompletionCommand();

// In the order of `treefall --help`.
inline std::vector<Command> AllCommands() {
  return {
      IssuesCommand(),  IssueCommand(),  ReportsCommand(), ShowCommand(),    TreeCommand(),
      StatsCommand(),   TailCommand(),   ExportCommand(),  ResolveCommand(), IgnoreCommand(),
      ReopenCommand(),  MergeCommand(),  UnmergeCommand(), RunCommand(),     AttachCommand(),
      CoreCommand(),    ImportCommand(), ProjectCommand(), TokenCommand(),   BackupCommand(),
      MigrateCommand(), UploadCommand(), RemapCommand(),   LocateCommand(),  CompletionCommand()};
}

}  // namespace treefall::cli
