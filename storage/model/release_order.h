#pragma once

#include <compare>
#include <optional>
#include <string_view>

namespace treefall {

// How two names of releases compare, if both are versions with the same prefix: 1.4.2, v1.4,
// shop@1.4.2, build-41, 2026-12-18. A pre-release (1.4rc1, 1.4.0-beta.2) is before its release, and
// what follows a `+` does not count. Nothing for other names, such as a commit's hash.
std::optional<std::strong_ordering> CompareReleases(std::string_view a, std::string_view b);

}  // namespace treefall
