#pragma once

#include <thread>

#include "daemon/metrics.h"
#include "storage/store.h"

namespace treefall {

// Has the store sweep, on a thread of its own, until the result is destroyed. The references must
// outlive that.
std::jthread StartKeeper(Store& store, const Retention& retention, Metrics& metrics);

}  // namespace treefall
