// The ways in which `treefall remap` finds an author's place, behind one function type.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "analysis/remap/text_span.h"

namespace treefall::cli {

struct Origin {
  std::optional<std::string> file;  // A map may leave its source unnamed.
  TextSpan span;
  std::optional<std::string> name;
  double confidence = 1;
  bool ignored = false;  // A map says that the file is not the application's own.
};

struct RemapMethod {
  std::string_view name;
  // Nothing where nothing maps.
  std::function<std::optional<Origin>(const TextSpan&)> find;
};

// Each takes paths, and reads and checks all of its files at once. An error names the file.
absl::StatusOr<RemapMethod> ByTokens(const std::string& generated, const std::string& source);
absl::StatusOr<RemapMethod> ByWindows(const std::string& generated, const std::string& source);
// The first map is that of the generated code, and each later one that of a source before it.
absl::StatusOr<RemapMethod> ByMaps(const std::vector<std::string>& maps);
// Follows the `sourceMappingURL` comment, to a file or an inline map. Nothing is fetched.
absl::StatusOr<RemapMethod> ByOwnMap(const std::string& generated);

}  // namespace treefall::cli
