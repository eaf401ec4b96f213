#pragma once

#include <string>
#include <variant>
#include <vector>

#include "ui-cli/command.h"

namespace treefall::cli {

// The help or the version, which was asked for.
struct Answer {
  std::string text;
};

struct WrongCall {
  std::string message;
};

using Request = std::variant<const Command*, Answer, WrongCall>;

// Reads the arguments, without the program's name, into `settings` and the flags' targets.
Request ParseCommandLine(std::vector<std::string> arguments, const std::vector<Command>& commands,
                         Settings& settings);

}  // namespace treefall::cli
