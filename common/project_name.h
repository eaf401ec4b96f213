#pragma once

#include <string>

#include "absl/status/status.h"

namespace treefall {

inline constexpr char kDefaultProject[] = "default";

// InvalidArgument unless `name` is at most 64 letters, digits, '.', '_' or '-'. What an empty name
// means is the caller's to say.
absl::Status CheckProjectName(const std::string& name);

}  // namespace treefall
