// Finds out by experiment what this user may trace. It traces only its own idle children.
#pragma once

#include "ui-cli/doctor/finding.h"

namespace treefall::cli {

// Call this before any thread starts, because it forks.
Finding CheckPtrace();

}  // namespace treefall::cli
