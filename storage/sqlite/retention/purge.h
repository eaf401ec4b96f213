// Deletes a project: from sight at once, and from the file in steps.
#pragma once

#include <string>

#include "storage/sqlite/write/database.h"

namespace treefall::sqlite {

// Whether there was such a project. It needs a transaction around it.
absl::StatusOr<bool> HideProject(Connection& connection, const std::string& name);

// Removes the rows of every hidden project.
absl::Status PurgeProjects(Database& database);

}  // namespace treefall::sqlite
