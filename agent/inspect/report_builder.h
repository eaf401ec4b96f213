#pragma once

#include <optional>
#include <string>
#include <vector>

#include "agent/inspect/python_frames.h"
#include "agent/inspect/signals.h"
#include "agent/inspect/trigger.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

struct ReadThread {
  ThreadState state;
  std::vector<MachineFrame> machine;
  std::vector<PythonRun> python;
  bool holds_gil = false;
};

// What was copied out of a target.
struct Findings {
  Occasion occasion;
  std::optional<ExplainedSignal> signal;
  std::optional<std::string> python_version;
  std::vector<ReadThread> threads;
};

// It reads files on this host, and little of the target's memory.
v1::Report BuildReport(const Findings& findings, Target& target, Modules& modules,
                       const agent::Settings& settings, agent::TextRules& rules);

// Hands a report that has its sources to the spool, and waits a little for its delivery.
void SpoolReport(v1::Report report, const agent::Settings& settings);

}  // namespace treefall::inspect
