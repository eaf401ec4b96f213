// Orders the names of releases, which decides whether a report is a regression.
#pragma once

#include <compare>
#include <optional>
#include <string_view>

namespace treefall {

// Compares two release names if both are versions with the same prefix, such as 1.4.2, v1.4,
// shop@1.4.2, build-41 or 2026-12-18. A pre-release (1.4rc1, 1.4.0-beta.2) comes before its
// release, and text after a `+` is ignored. Returns nothing for other names, such as commit hashes.
std::optional<std::strong_ordering> CompareReleases(std::string_view a, std::string_view b);

}  // namespace treefall
