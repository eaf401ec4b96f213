#pragma once

#include <optional>
#include <vector>

#include "agent/core/settings.h"
#include "agent/inspect/modules.h"
#include "agent/inspect/report_builder.h"
#include "agent/inspect/trigger.h"
#include "agent/inspect/unwind.h"

namespace treefall::inspect {

// Reads a target into a report, in three steps, of which only the second needs it to stand still.
class Inspection {
 public:
  // Finds its modules and its interpreter. The target must outlive this.
  Inspection(Target& target, agent::Settings settings);

  // Copies all that is needed of its threads and its memory.
  void Read(Occasion occasion);

  // Names the frames. The report has its id, time, origin and sources.
  v1::Report Finish() &&;

 private:
  void LearnEnvironment();
  void JoinThreads(std::vector<PythonThread> threads);

  Target& target_;
  const agent::Settings settings_;
  agent::TextRules rules_;
  Modules modules_;
  std::optional<Unwinder> unwinder_;
  std::optional<PythonRuntime> python_;
  Findings findings_;
};

}  // namespace treefall::inspect
