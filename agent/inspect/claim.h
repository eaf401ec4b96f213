// Agrees with `treefall run` on who reports a death.
#pragma once

#include <csignal>

#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// Call this before spooling the report of a crash. Returns false if `run` has reported the death,
// or if the process only passes on its child's death. `signal` is zero if there was none.
bool ClaimDeath(const v1::Report& report, const siginfo_t& signal);

}  // namespace treefall::inspect
