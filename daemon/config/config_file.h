// Reads the TOML config file, including its alert rules.
#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "daemon/config/settings.h"

namespace treefall {

struct Config {
  GivenValues values;
  std::vector<alerts::Rule> alerts;
};

// Adds the values of `file`, if it is not empty, to those in `given`, which take precedence. A key
// is the name of a setting, with '-' or '_' between words. Errors are InvalidArgument, and name the
// line.
absl::StatusOr<Config> ReadConfig(const std::string& file, GivenValues given,
                                  const SettingValidators& validators);

}  // namespace treefall
