#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "daemon/settings.h"

namespace treefall {

struct Config {
  GivenValues values;
  std::vector<alerts::Rule> alerts;
};

// Reads a TOML file whose keys are the names of settings, with '-' or '_' between words, and whose
// tables are of alerts. InvalidArgument, with the line, for an unknown key or what is not TOML.
absl::StatusOr<Config> ReadConfigFile(const std::string& file);

}  // namespace treefall
