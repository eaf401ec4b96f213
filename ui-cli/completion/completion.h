#pragma once

#include <string>
#include <vector>

#include "ui-cli/command.h"

namespace treefall::cli {

// Scripts that complete `commands`, their flags and choices, and the fields of a query. A value
// that the help calls FILE or FOLDER completes as a path.
std::string BashCompletion(const std::vector<Command>& commands);
std::string ZshCompletion(const std::vector<Command>& commands);

}  // namespace treefall::cli
