// Parses the arguments of `treefall`.
#pragma once

#include <string>
#include <variant>
#include <vector>

#include "ui-cli/command_line/command.h"

namespace treefall::cli {

// The help or the version, to be printed instead of running a command.
struct InfoText {
  std::string text;
};

struct ParseError {
  std::string message;
};

using ParseResult = std::variant<const Command*, InfoText, ParseError>;

// Returns the flags that may come before the command's name.
std::vector<Flag> TopFlags(Settings& settings, bool& version);

// A command's own flags, and then the shared ones.
std::vector<Flag> FlagsOf(const Command& command, Settings& settings);

// Parses the arguments, without the program's name, into `settings` and the flags' targets.
ParseResult ParseCommandLine(std::vector<std::string> arguments,
                             const std::vector<Command>& commands, Settings& settings);

}  // namespace treefall::cli
