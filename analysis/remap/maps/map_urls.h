// How generated code names its map, and a map its sources.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace treefall {

// From the `sourceMappingURL` comment among those that end the text, after `//#`, `//@`, `/*#` or,
// for Python, `#`. It points into `generated`.
std::optional<std::string_view> FindMapUrl(std::string_view generated);

bool IsDataUrl(std::string_view url);

// Its content, from base64 or percent-encoding. InvalidArgument if it is malformed.
absl::StatusOr<std::string> DecodeDataUrl(std::string_view url);

// What `reference`, a URL or a path, names as seen from the file `base`, with `.` and `..` worked
// out as far as can be. A `file:` URL becomes its path; one with another scheme stays as it is.
std::string ResolveReference(std::string_view base, std::string_view reference);

}  // namespace treefall
