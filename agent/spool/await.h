#pragma once

#include <cstdint>
#include <string>

#include "agent/spool/place.h"

namespace treefall::spool {

// How long a process waits at its end for reports to be delivered: the end of a container kills
// the courier too.
inline constexpr int64_t kExitWaitMillis = 2000;

// Waits, for at most that long, until each of Places(chosen, destination) is delivered or its
// daemon is known to be down.
void AwaitDelivery(const std::string& chosen, const Destination& destination);

}  // namespace treefall::spool
