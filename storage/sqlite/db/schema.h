// The database's schema, and the migrations that bring an older file up to date.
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
// Never edit a released script. To change the schema, append a new one.
std::span<const std::string_view> Migrations();

// Returns the file's schema version, or 0 if it is empty. FailedPrecondition if it belongs to
// another program, or is newer than `newest`.
absl::StatusOr<int64_t> CheckedVersion(Connection& connection, int64_t newest);

// Opens the writer's connection, and runs the missing migrations in one transaction. Returns
// FailedPrecondition, and leaves the file unchanged, if it belongs to another program or to a newer
// Treefall.
absl::StatusOr<std::unique_ptr<Connection>> OpenMigrated(
    const std::filesystem::path& file, std::span<const std::string_view> migrations);

}  // namespace treefall::sqlite
