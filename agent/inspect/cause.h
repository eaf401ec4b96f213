// Finds out why a runtime ended the process: a failed check, a sanitizer's finding, a Rust panic, a
// fatal error of Python, a pure virtual call or an uncaught exception.
#pragma once

#include "agent/inspect/report_builder.h"

namespace treefall::inspect {

// `thread` is the one that failed. If its stack and the process's memory show a cause, this makes
// that the title, in `signal` or else in `trigger`. It also removes the frames by which a sanitizer
// reported, so that the stack ends at the faulty access.
void ExplainCause(ThreadSnapshot& thread, Trigger& trigger, std::optional<ExplainedSignal>& signal,
                  Target& target, Modules& modules);

// Removes the frames of the library that `treefall run` preloads.
void RemovePreloadFrames(std::vector<NativeFrame>& frames, Modules& modules);

}  // namespace treefall::inspect
