// Finds the native lock that each thread is blocked on, and its owner. It needs no debug
// information: a blocked thread is in futex(2), whose first argument points into the lock.
#pragma once

#include <sys/types.h>

#include <map>

#include "agent/inspect/modules.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

// By the id of the thread that waits.
using NativeWaits = std::map<pid_t, v1::Wait>;

// The target must be suspended. An owner that is none of its threads has ended, or is in another
// process.
NativeWaits ReadNativeWaits(Target& target);

// Names each lock that is in a global variable. Call it before Modules::SymbolsOf.
void NameLocks(Modules& modules, NativeWaits& waits);

// Sets `waits_for` of the threads that have none. What an interpreter says is more exact.
void AddNativeWaits(const NativeWaits& waits, v1::Report& report);

}  // namespace treefall::inspect
