// Whose code a file is, by its place.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace treefall {

// `chosen` is Settings::in_app.
bool OwnsBinary(const std::vector<std::string>& chosen, std::string_view path, bool is_executable);
bool OwnsPythonFile(const std::vector<std::string>& chosen, std::string_view path,
                    std::string_view module);

}  // namespace treefall
