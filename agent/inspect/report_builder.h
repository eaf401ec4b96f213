// Builds a report from the data that an Inspection copied out of a target, and spools it.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "agent/inspect/native_state.h"
#include "agent/inspect/python_frames.h"
#include "agent/inspect/python_scope.h"
#include "agent/inspect/python_tasks.h"
#include "agent/inspect/signals.h"
#include "agent/inspect/trigger.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

struct ThreadSnapshot {
  ThreadState state;
  std::vector<NativeFrame> native;
  std::vector<PythonRun> python;
  bool holds_gil = false;
  uint64_t context = 0;  // As in PythonThread.
  std::optional<v1::Wait> python_wait;
};

struct ProcessSnapshot {
  Trigger trigger;
  std::optional<ExplainedSignal> signal;
  std::optional<std::string> python_version;
  std::vector<ThreadSnapshot> threads;
  std::vector<PythonTask> tasks;
  PythonScope scope;                            // That of the thread that failed.
  std::vector<NativeStack> frames_with_locals;  // These point into `threads`.
  std::optional<CopiedPages> pages;             // Their memory, if the target resumes.
};

// Reads debug files and sources on this host, and only a little of the target's memory.
v1::Report BuildReport(const ProcessSnapshot& snapshot, Target& target, Modules& modules,
                       const agent::Settings& settings, agent::TextRules& rules,
                       InAppRule& in_app_rule);

// Appends a report and its sources to the spool, and waits briefly for their delivery.
void SpoolReport(v1::Report report, const agent::Settings& settings);

}  // namespace treefall::inspect
