#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "agent/core/settings.h"
#include "agent/inspect/python_layout.h"
#include "agent/inspect/python_objects.h"
#include "treefall/v1/code.pb.h"

namespace treefall::inspect {

struct PythonFrame {
  std::shared_ptr<const v1::Code> code;
  int32_t offset = 0;
  // Not yet masked by shape, nor cut.
  std::vector<std::pair<std::string, std::string>> locals;
};

// The frames that one call of the evaluator is running, innermost first.
struct PythonRun {
  std::vector<PythonFrame> frames;
  // An address within that call's frame on the machine's stack; 0 where the version keeps none.
  uint64_t anchor = 0;
};

struct PythonThread {
  uint64_t thread_pointer = 0;
  uint64_t native_id = 0;  // 0 before 3.11.
  bool holds_gil = false;
  std::vector<PythonRun> runs;  // Innermost first.
};

// Each thread of each interpreter. A chain that is damaged ends there, and the gaps say so.
std::vector<PythonThread> ReadPythonThreads(Target& target, const PythonRuntime& runtime,
                                            PythonObjects& objects,
                                            const agent::Settings& settings);

}  // namespace treefall::inspect
