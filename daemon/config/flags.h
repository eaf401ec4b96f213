#pragma once

#include <optional>

#include "absl/status/statusor.h"
#include "daemon/config/settings.h"

namespace treefall {

// The settings that the flags give, under them the variables, and under those the file of --config.
// Nothing if it has printed
// --help or --version instead. InvalidArgument for a wrong call.
absl::StatusOr<std::optional<DaemonSettings>> ReadFlags(int argc, const char* const* argv);

}  // namespace treefall
