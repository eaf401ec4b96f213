// Finds the agent's files that belong to this program.
#pragma once

#include <filesystem>

#include "absl/status/statusor.h"

namespace treefall::cli {

// Returns the folder of the Python package, which also has the courier and the inspector.
absl::StatusOr<std::filesystem::path> FindPackage();

}  // namespace treefall::cli
