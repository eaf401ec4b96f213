// `treefalld --check` and `treefalld --salvage`. Both print their findings on standard output.
#pragma once

#include <filesystem>

#include "absl/status/status.h"

namespace treefall {

// DataLoss if the database is damaged.
absl::Status CheckDatabase(const std::filesystem::path& database);

// Creates the data folder `folder`, which must not have a database yet.
absl::Status SalvageDatabase(const std::filesystem::path& database,
                             const std::filesystem::path& folder);

}  // namespace treefall
