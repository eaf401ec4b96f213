// The things that every reader of a CPython process's threads, tasks and locks needs.
#pragma once

#include "agent/inspect/modules.h"
#include "agent/inspect/python_frames.h"
#include "agent/inspect/python_layout.h"
#include "agent/inspect/python_objects.h"
#include "agent/inspect/target.h"

namespace treefall::inspect {

struct PythonReader {
  Target& target;
  Modules& modules;
  const PythonRuntime& runtime;  // It has a layout.
  PythonObjects& objects;
  PythonFrameReader& frames;

  const PythonLayout& layout() const { return *runtime.layout; }
  // Returns 0 for an unreadable address.
  uint64_t Word(uint64_t address) const { return target.memory.Word(address); }
};

}  // namespace treefall::inspect
