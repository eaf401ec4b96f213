#pragma once

#include <string>
#include <variant>
#include <vector>

#include "ui-cli/command_line/command.h"

namespace treefall::cli {

// The help or the version, which was asked for.
struct Answer {
  std::string text;
};

struct WrongCall {
  std::string message;
};

using Request = std::variant<const Command*, Answer, WrongCall>;

// The flags that may stand before a command.
std::vector<Flag> TopFlags(Settings& settings, bool& version);

// A command's own flags, and then the shared ones.
std::vector<Flag> FlagsOf(const Command& command, Settings& settings);

// Reads the arguments, without the program's name, into `settings` and the flags' targets.
Request ParseCommandLine(std::vector<std::string> arguments, const std::vector<Command>& commands,
                         Settings& settings);

}  // namespace treefall::cli
