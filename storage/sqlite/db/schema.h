#pragma once

#include <filesystem>
#include <memory>
#include <span>
#include <string_view>

#include "absl/status/statusor.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

// `PRAGMA application_id`: "TFAL".
inline constexpr int64_t kApplicationId = 0x5446414c;

// Script N takes a database from `PRAGMA user_version` N to N + 1; an empty file is version 0.
// A released script never changes: a change of schema is a new one at the end.
std::span<const std::string_view> Migrations();

// Opens the one connection that writes, and runs the migrations that the file lacks, all or none.
// FailedPrecondition, with the file untouched, if it is another program's or a newer Treefall's.
absl::StatusOr<std::unique_ptr<Connection>> OpenMigrated(
    const std::filesystem::path& file, std::span<const std::string_view> migrations);

}  // namespace treefall::sqlite
