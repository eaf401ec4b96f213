// The modes of treefall-inspector. Each function returns the program's exit status.
#pragma once

#include <sys/types.h>

#include <cstdint>

#include "agent/core/settings.h"

namespace treefall::inspect {

// Reports the crashed process that started the inspector. See agent/crash/inspector_protocol.h.
int InspectCrash(const agent::Settings& settings);

// Reports the crashes of a process and its forks, which can no longer start an inspector of their
// own. It returns when no process has the shared memory `segment`, which holds the StandbyKey.
int StandByForCrashes(int segment, const agent::Settings& settings);

// Reports each hang of process `pid` once, until the process exits. A hang is `millis` without a
// heartbeat. `segment` is the id of the shared memory in which the process counts its heartbeats.
int WatchForHangs(pid_t pid, int segment, int64_t millis, const agent::Settings& settings);

}  // namespace treefall::inspect
