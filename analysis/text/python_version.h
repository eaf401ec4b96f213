// Parses and compares Python version numbers.
#pragma once

#include <compare>
#include <optional>
#include <string_view>

namespace treefall {

struct PythonVersion {
  int major = 0;
  int minor = 0;
  int micro = 0;

  auto operator<=>(const PythonVersion&) const = default;
};

// Parses "3.12", "3.12.1" or "3.14.0rc2". A pre-release equals its release. Nullopt for other text.
std::optional<PythonVersion> ParsePythonVersion(std::string_view text);

}  // namespace treefall
