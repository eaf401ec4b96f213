// Where CPython keeps things, in a release build on a 64-bit machine.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "agent/inspect/modules.h"
#include "agent/inspect/target.h"

namespace treefall::inspect {

// Offsets in bytes. One that a version lacks is 0, unless its comment says otherwise.
struct PythonLayout {
  int minor;
  // The runtime.
  uint64_t interpreters, runtime_gil;
  // An interpreter. From 3.12 it points at its GIL.
  uint64_t next_interpreter, threads, interpreter_gil;
  // A thread's state. From 3.10 to 3.12 it points at a record on the machine's stack, one for each
  // call of the evaluator; in 3.11 and 3.12 that record has the frame.
  uint64_t next_thread, thread_id, native_id, record, frame;
  uint64_t previous_record;
  // A frame. `code` is 0 where it comes first.
  uint64_t previous, code, globals, instruction, variables, is_entry, owner;
  // A code object. Before 3.11, `names` are those of plain variables alone.
  uint64_t file, name, qualified_name, line_table, first_line, names, bytecode;
  // Where a string's characters start, if they are ASCII and if not.
  uint64_t ascii_text, other_text;
  // From 3.11, in a thread's state: the newest block of frames, and next to it where they end.
  uint64_t frame_block;
};

// Nothing for a version or a build that is not known. `runtime` is the address of _PyRuntime.
std::optional<PythonLayout> LayoutOf(int major, int minor, Memory& memory, uint64_t runtime);

struct PythonRuntime {
  std::string version;  // Such as "3.12.1". Empty if it does not tell.
  uint64_t address = 0;
  std::optional<PythonLayout> layout;
};

// Nothing if the process has no CPython. If it has one with no known layout, the target's gaps say
// so. It goes by symbols that even a stripped interpreter exports.
std::optional<PythonRuntime> FindPython(Target& target, Modules& modules);

}  // namespace treefall::inspect
