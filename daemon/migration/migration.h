// Moves a single daemon's data into a cluster.
#pragma once

#include <filesystem>

#include "absl/status/status.h"
#include "storage/clickhouse/db/options.h"

namespace treefall {

// Copies the SQLite store at `source` into ClickHouse, resuming where an earlier run stopped, and
// verifies the counts. Progress goes to standard error, and the counts to standard output.
absl::Status Migrate(const std::filesystem::path& source, const ClickHouseOptions& cluster);

}  // namespace treefall
