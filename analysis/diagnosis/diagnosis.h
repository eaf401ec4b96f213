// Says in a few sentences why a process is stuck.
#pragma once

#include <string>
#include <vector>

#include "analysis/diagnosis/wait_graph.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Returns sentences without full stops, the gravest first, such as "payer and auditor are
// deadlocked". A process that only waits for work gets none. `graph` is that of `report`.
std::vector<std::string> Diagnose(const v1::Report& report, const WaitGraph& graph);

}  // namespace treefall
