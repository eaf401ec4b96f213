#pragma once

#include <cstddef>
#include <filesystem>
#include <functional>
#include <memory>

#include "absl/status/statusor.h"
#include "storage/store.h"

namespace treefall {

struct SqliteOptions {
  // How much may queue up for one commit. Past it, callers of Add wait.
  size_t queue_bytes = size_t{16} << 20;
  // Is told the seconds that each commit took.
  std::function<void(double)> on_commit;
};

// A Store in one SQLite file, which is created if absent and migrated if old. FailedPrecondition,
// with the file untouched, if it is another program's database or a newer Treefall's.
absl::StatusOr<std::unique_ptr<Store>> OpenSqliteStore(const std::filesystem::path& file,
                                                       const SqliteOptions& options = {});

}  // namespace treefall
