#pragma once

#include <toml++/toml.h>

#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/config/alert_rules.h"

namespace treefall {

// The settings `alerts` and `mail`, each of which may be null. InvalidArgument names the place.
absl::StatusOr<std::vector<alerts::Rule>> ReadAlertRules(const toml::node* alerts,
                                                         const toml::node* mail_table);

}  // namespace treefall
