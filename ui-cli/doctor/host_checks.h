// Checks the parts of a report's path that are on this host.
#pragma once

#include "agent/core/settings.h"
#include "ui-cli/doctor/finding.h"

namespace treefall::cli {

Finding CheckSettings(const agent::Settings& settings);

// Starts the courier and the inspector with no work, to see that they can run.
Finding CheckPrograms(const agent::Settings& settings);

// Writes a test file where an agent would put its spool, and lists the reports that wait there and
// in this user's spools for other destinations.
Findings CheckSpool(const agent::Delivery& delivery);

}  // namespace treefall::cli
