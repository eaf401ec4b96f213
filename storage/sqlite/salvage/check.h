// Looks for damage in a database.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall::sqlite {

// Reads the whole database without changing it, and returns a line for each finding. A daemon may
// be using the file. It fails if the file is absent, or is not one that this Treefall can use.
absl::StatusOr<std::vector<std::string>> FindDamage(const std::filesystem::path& file);

}  // namespace treefall::sqlite
