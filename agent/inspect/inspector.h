// The two jobs of treefall-inspector. Each returns its exit status.
#pragma once

#include <sys/types.h>

#include <cstdint>

#include "agent/core/settings.h"

namespace treefall::inspect {

// Reports the process that started this one from its handler. See agent/crash/channel.h.
int InspectCrash(const agent::Settings& settings);

// Reports each stall of a process once, until that ends. `segment` is its agent::Pulse.
int WatchForHangs(pid_t pid, int segment, int64_t millis, const agent::Settings& settings);

}  // namespace treefall::inspect
