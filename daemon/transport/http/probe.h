#pragma once

#include "absl/status/status.h"
#include "daemon/config/settings.h"

namespace treefall {

// Whether a daemon with these settings answers on this host: the health check of an image that has
// no other tool.
absl::Status Probe(const DaemonSettings& settings);

}  // namespace treefall
