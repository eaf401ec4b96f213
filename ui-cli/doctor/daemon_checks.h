// Checks the way to one daemon, with the calls that a courier makes. It stores nothing.
#pragma once

#include "agent/spool/paths.h"
#include "ui-cli/doctor/finding.h"

namespace treefall::cli {

// `destination` has one server. The checks end at the first that fails.
Findings CheckDaemon(const spool::Destination& destination);

}  // namespace treefall::cli
