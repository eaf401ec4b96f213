#pragma once

#include "storage/admin_store.h"
#include "storage/sqlite/write/database.h"

namespace treefall::sqlite {

// AdminStore::Backup, for one caller at a time. It makes the copy beside the database and then
// sends it, so that a slow receiver does not keep the log from being emptied.
absl::Status Backup(Database& database, ChunkVisitor write);

// Removes the copy, which a daemon that was killed may have left.
void RemoveBackupCopy(const std::filesystem::path& database);

}  // namespace treefall::sqlite
