// Reads a Target into a report. Crashes, live processes and core files all go through this class.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "agent/core/settings.h"
#include "agent/inspect/locks.h"
#include "agent/inspect/modules.h"
#include "agent/inspect/report_builder.h"
#include "agent/inspect/trigger.h"
#include "agent/inspect/unwind.h"

namespace treefall::inspect {

// An inspection has three steps. Only the second, Read, needs the target to be suspended.
class Inspection {
 public:
  // Finds the target's modules and its Python interpreter. `target` must outlive this object.
  Inspection(Target& target, agent::Settings settings);

  // Copies everything that the report needs from the target's threads and memory.
  void Read(Trigger trigger);

  // The trigger, as Read has completed it.
  const Trigger& trigger() const { return snapshot_.trigger; }

  // Symbolizes the frames and returns the report, complete with its id, time, origin and sources.
  v1::Report Finish() &&;

 private:
  void FindNativeLocals();
  std::vector<std::string> ReadEnvironment();

  Target& target_;
  const agent::Settings settings_;
  agent::TextRules rules_;
  Modules modules_;
  std::optional<Unwinder> unwinder_;
  std::optional<PythonRuntime> python_;
  std::optional<PythonObjects> objects_;       // Present if the interpreter's layout is known.
  std::shared_ptr<ImportedModules> imported_;  // Likewise.
  std::unique_ptr<InAppRule> in_app_rule_;
  ProcessSnapshot snapshot_;
  NativeWaits native_waits_;
};

}  // namespace treefall::inspect
