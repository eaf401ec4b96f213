// How long the two ports give the requests that are under way when the daemon stops.
#pragma once

#include <chrono>

namespace treefall {

// Docker kills a container 10 s after SIGTERM, and the store needs some of that time to close.
inline constexpr std::chrono::seconds kDrainTimeout(8);
// A query is cancelled earlier, so that its client still gets an answer.
inline constexpr std::chrono::seconds kQueryDrainTimeout(5);

}  // namespace treefall
