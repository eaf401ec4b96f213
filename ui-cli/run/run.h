#pragma once

#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall::cli {

struct RunOptions {
  std::vector<std::string> command;
  // TREEFALL_ variables that flags set, for the agent to read.
  std::vector<std::pair<std::string, std::string>> settings;
};

// Runs a command under the agent, passes signals on to it, and waits a little for its reports to
// be delivered. Returns its exit status; if a signal ended it, that signal ends this process too.
absl::StatusOr<int> RunUnderAgent(const RunOptions& options);

}  // namespace treefall::cli
