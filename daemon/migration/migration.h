#pragma once

#include "absl/status/status.h"
#include "daemon/config/settings.h"

namespace treefall {

// Copies the SQLite store at `migrate_from` into the cluster, from where an earlier run stopped,
// and checks the counts. Progress goes to standard error, and the counts to standard output.
absl::Status Migrate(const DaemonSettings& settings);

}  // namespace treefall
