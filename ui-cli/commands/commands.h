// The list of all commands. Each is defined in the file of its name, except for `attach` and
// `core`, which are in inspect.cc, and `run` and `doctor`, which have their own folders.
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
std::vector<Command> TriageCommands();
Command SplitCommand();
Command LibraryCommand();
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
Command DoctorCommand();
Command CompletionCommand();

// In the order of `treefall --help`.
inline std::vector<Command> AllCommands() {
  std::vector<Command> all = {IssuesCommand(), IssueCommand(), ReportsCommand(), ShowCommand(),
                              TreeCommand(),   StatsCommand(), TailCommand(),    ExportCommand()};
  for (Command& command : TriageCommands()) all.push_back(std::move(command));
  all.insert(all.end(), {SplitCommand(), LibraryCommand(), RunCommand(), DoctorCommand(),
                         AttachCommand(), CoreCommand(), ImportCommand(), ProjectCommand(),
                         TokenCommand(), BackupCommand(), MigrateCommand(), UploadCommand(),
                         RemapCommand(), LocateCommand(), CompletionCommand()});
  return all;
}

}  // namespace treefall::cli
