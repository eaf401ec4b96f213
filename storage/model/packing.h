// Compression of what is stored.
//   +-------+------------------------------------------------+
//   | codec | 0: the bytes as they are; 1: one zstd frame    |
//   +-------+------------------------------------------------+
#pragma once

#include <string>
#include <string_view>

#include "absl/status/statusor.h"

namespace treefall {

// Compresses `bytes` where that pays. Any thread may call either function.
std::string Pack(std::string_view bytes);

// DataLoss if `packed` is damaged.
absl::StatusOr<std::string> Unpack(std::string_view packed);

}  // namespace treefall
