// An asyncio task or a greenlet as it was read, and the limits that all of them share in a report.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "agent/inspect/python_reader.h"
#include "treefall/v1/report.pb.h"

namespace treefall::inspect {

inline constexpr size_t kMaxPythonTasks = 100'000;
inline constexpr size_t kMaxTaskNameChars = 200;

struct PythonTask {
  v1::Task task;                    // Without its stack and locals. Its name is not yet masked.
  std::vector<PythonFrame> frames;  // Innermost first.
  size_t first_alike = 0;           // The index of the first task that has the same stack.
  bool has_locals = false;
};

// Sets `first_alike`, and reads the locals of as many tasks as a report has room for. Running tasks
// and the owners of locks come first, then one task of each stack, then those with rarer stacks.
void GroupTasksAndReadLocals(const PythonReader& python, std::vector<PythonTask>& tasks);

// Returns a limit on the frames of each distinct stack that keeps their total within `max_frames`.
size_t FramesPerStack(const std::vector<PythonTask>& tasks, size_t max_frames);

}  // namespace treefall::inspect
