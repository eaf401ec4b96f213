#pragma once

#include <filesystem>
#include <memory>

#include "absl/status/statusor.h"
#include "storage/sqlite/db/options.h"
#include "storage/store.h"

namespace treefall {

// A Store in one SQLite file, which is created if absent and migrated if old. FailedPrecondition,
// with the file untouched, if it is another program's database or a newer Treefall's.
absl::StatusOr<std::unique_ptr<Store>> OpenSqliteStore(const std::filesystem::path& file,
                                                       const SqliteOptions& options = {});

}  // namespace treefall
