#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "treefall/v1/locate.pb.h"

namespace treefall::cli {

// Reads one JSON line of `treefall locate`. InvalidArgument names the field that is wrong.
absl::StatusOr<v1::LocateRequest> ParseLocateLine(const std::string& line);

}  // namespace treefall::cli
