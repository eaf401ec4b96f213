#pragma once

#include <cstddef>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace treefall::receivers {

// Undoes a Content-Encoding. InvalidArgument for a damaged body or an unknown encoding, and
// ResourceExhausted for a result of over `most` bytes.
absl::StatusOr<std::string> Decode(std::string_view body, const std::string& encoding, size_t most);

}  // namespace treefall::receivers
