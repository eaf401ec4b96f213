// Finds the CPython interpreter in a process, and the offsets of its structures. The offsets are
// those of a release build on a 64-bit machine.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "agent/inspect/modules.h"
#include "agent/inspect/target.h"

namespace treefall::inspect {

// Offsets in bytes. A field that a version does not have is 0, unless its comment says otherwise.
struct PythonLayout {
  int minor;
  // In _PyRuntimeState.
  uint64_t interpreters, runtime_gil;
  // In PyInterpreterState, which from 3.12 points at its GIL.
  uint64_t next_interpreter, threads, interpreter_gil;
  // In PyThreadState. From 3.10 to 3.12 it points at a record (_PyCFrame) on the native stack, one
  // for each call of the evaluator. In 3.11 and 3.12, `frame` is an offset in that record.
  uint64_t next_thread, thread_id, native_id, record, frame;
  uint64_t previous_record;
  // In a frame. `code` is 0 in the versions where it is the first field.
  uint64_t previous, code, globals, instruction, variables, is_entry, owner;
  // In a code object. Before 3.11, `names` excludes cell and free variables.
  uint64_t file, name, qualified_name, line_table, first_line, names, bytecode;
  // The start of the characters in an ASCII string, and in any other string.
  uint64_t ascii_text, other_text;
  // In PyThreadState, from 3.11: the newest block of frames. The next word is where its frames end.
  uint64_t frame_block;
  // In PyInterpreterState: `sys.__dict__`.
  uint64_t sys_dict;
  // In PyThreadState: the `contextvars.Context` that is running.
  uint64_t context;
  // In PyInterpreterState: the state of the garbage collector.
  uint64_t collector;
  // In PyThreadState, up to 3.12: the dict in which asyncio keeps the running loop.
  uint64_t thread_dict;
  // From 3.13, the size of PyThreadState. The interpreter's private fields follow it.
  uint64_t thread_size;
};

struct PythonRuntime {
  std::string version;  // Such as "3.12.1". Empty if it could not be determined.
  uint64_t address = 0;
  std::optional<PythonLayout> layout;
};

// Returns nothing if the process has no CPython. If the interpreter's layout is unknown, adds a gap
// to `target`. Uses only symbols that even a stripped interpreter exports.
std::optional<PythonRuntime> FindPython(Target& target, Modules& modules);

}  // namespace treefall::inspect
