#pragma once

#include <array>
#include <string>

#include "absl/status/statusor.h"
#include "daemon/config/settings.h"

namespace treefall {

// The settings that are TOML tables in the file, and inline TOML in a flag or a variable.
inline constexpr std::array kTableSettings = {"alerts", "mail"};

struct Config {
  GivenValues values;
  std::vector<alerts::Rule> alerts;
};

// Adds to `given` what it lacks from a TOML file, if `file` is not empty. Its keys are the names of
// settings, with '-' or '_' between words. InvalidArgument, with the line, for an unknown key or
// what is not TOML.
absl::StatusOr<Config> ReadConfig(const std::string& file, GivenValues given);

}  // namespace treefall
