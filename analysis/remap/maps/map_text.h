// From the bytes of a map's file to text that a strict JSON parser takes.
#pragma once

#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace treefall {

inline constexpr int kMaxJsonNesting = 256;

// Drops a byte-order mark and a `)]}'` line. A lone surrogate becomes U+FFFD, which is as long in
// both kinds of column, and a byte that is not UTF-8 is read as Latin-1. The result points into
// `bytes`, or into `storage` if anything was replaced. InvalidArgument for UTF-16, and for JSON
// nested beyond the limit.
absl::StatusOr<std::string_view> StrictJsonOf(std::string_view bytes, std::string& storage);

}  // namespace treefall
