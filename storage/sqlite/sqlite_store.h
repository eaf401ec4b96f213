// Opens the default store, which keeps everything in one SQLite file.
#pragma once

#include <filesystem>
#include <memory>

#include "absl/status/statusor.h"
#include "storage/sqlite/db/options.h"
#include "storage/store.h"

namespace treefall {

// Creates the file if it is absent, and migrates it if it is old. Returns FailedPrecondition, and
// leaves the file unchanged, if it belongs to another program or to a newer Treefall.
absl::StatusOr<std::unique_ptr<Store>> OpenSqliteStore(const std::filesystem::path& file,
                                                       const SqliteOptions& options = {});

}  // namespace treefall
