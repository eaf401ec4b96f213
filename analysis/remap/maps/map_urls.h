// Finds and resolves the URLs by which generated code names its source map, and a map its sources.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace treefall {

// Looks for a `sourceMappingURL` comment among the comments that end the text. It may start with
// `//#`, `//@`, `/*#` or, for Python, `#`. The result points into `generated`.
std::optional<std::string_view> FindMapUrl(std::string_view generated);

bool IsDataUrl(std::string_view url);

// Returns the URL's base64 or percent-encoded content, or InvalidArgument if it is malformed.
absl::StatusOr<std::string> DecodeDataUrl(std::string_view url);

// Resolves `reference`, a URL or a path, relative to the file `base`, and removes `.` and `..`
// where possible. A `file:` URL becomes its path. A URL with another scheme is returned unchanged.
std::string ResolveReference(std::string_view base, std::string_view reference);

}  // namespace treefall
