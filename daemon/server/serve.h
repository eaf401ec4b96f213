// Connects the store, the services and the two servers.
#pragma once

#include <functional>
#include <optional>

#include "daemon/config/settings.h"

namespace treefall {

using SettingsLoader = std::function<absl::StatusOr<std::optional<DaemonSettings>>()>;

// Serves until SIGTERM or SIGINT arrives. `reload` reads the settings again, for SIGHUP, which the
// caller must have blocked with BlockReloadSignal.
absl::Status Serve(const DaemonSettings& settings, const SettingsLoader& reload);

}  // namespace treefall
