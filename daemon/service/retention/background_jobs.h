#pragma once

#include <thread>

#include "daemon/service/monitoring/metrics.h"
#include "daemon/service/monitoring/readiness.h"
#include "daemon/service/projects/projects.h"
#include "storage/store.h"

namespace treefall {

// Each works on a thread of its own, until the result is destroyed. The references must outlive
// that.

// Has the store sweep, unless another daemon does.
std::jthread StartKeeper(StoreParts<AdminStore, Coordinator> store, const Retention& retention,
                         Metrics& metrics);

// Keeps what the daemon holds in memory up with what other daemons do to a shared store, and
// notes whether it can.
std::jthread StartFollower(Coordinator& store, Access& access, Projects& projects,
                           Readiness& readiness);

}  // namespace treefall
