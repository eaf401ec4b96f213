#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "daemon/settings.h"

namespace treefall {

// Reads a TOML file whose keys are the names of settings, with '-' or '_' between words.
// InvalidArgument, with the line, for an unknown key or what is not TOML.
absl::StatusOr<GivenValues> ReadConfigFile(const std::string& file);

}  // namespace treefall
