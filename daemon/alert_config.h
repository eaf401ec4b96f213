#pragma once

#include <toml++/toml.h>

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/alerts/rules.h"

namespace treefall {

// The `[[alerts]]` and the `[mail]` of a config file. InvalidArgument names the line.
absl::StatusOr<std::vector<alerts::Rule>> ReadAlertRules(const std::string& file,
                                                         const toml::table& config);

}  // namespace treefall
