// The daemon's periodic jobs. Each runs on its own thread until the returned object is destroyed,
// and the services that it is given must outlive that object.
#pragma once

#include <thread>

#include "daemon/service/monitoring/metrics.h"
#include "daemon/service/monitoring/readiness.h"
#include "daemon/service/projects/projects.h"
#include "storage/store.h"

namespace treefall {

// Sweeps the store to enforce `retention`. In a cluster only the leader sweeps. On a local disk, it
// also sizes a default cap from the volume, and records in `readiness` whether reports can be
// stored.
std::jthread StartRetentionJob(StoreParts<AdminStore, Coordinator> store,
                               const Retention& retention, Metrics& metrics, Readiness& readiness);

// On a shared store, picks up the token changes and project deletions of other daemons, and records
// in `readiness` whether the store answered.
std::jthread StartRefreshJob(Coordinator& store, Access& access, Projects& projects,
                             Readiness& readiness);

}  // namespace treefall
