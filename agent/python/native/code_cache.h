#pragma once

#include <memory>
#include <string>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include "agent/core/code.h"
#include "agent/core/encoder.h"
#include "agent/python/native/python.h"
#include "agent/python/native/variables.h"

namespace treefall::python {

// A source as Python holds it, and back. Anything else unwraps to null.
PyObject* WrapSource(std::shared_ptr<agent::Source> source);
std::shared_ptr<agent::Source> UnwrapSource(PyObject* capsule);

// A code object, as described for the spool. It holds the object, so that its address is its own.
struct PythonCode : agent::Code {
  using Code::Code;

  struct SlotName {
    std::string text;
    Secrecy secrecy;
  };

  Ref object;
  std::vector<Slot> slots;
  std::vector<SlotName> slot_names;
  bool starts_thread = false;  // It runs a job in a library's worker thread.
  bool had_frame = false;      // Else its module was only guessed.
  uint64_t last_report = 0;    // Lets a report list each of its codes once.
};

struct CodeOptions {
  int minor;
  bool columns;
  // These are treefall._describer's.
  Ref describe;    // `describe(code, globals) -> Description`.
  Ref globals_of;  // `globals_of(code) -> dict`, for code whose frame is gone.
  Ref forget;      // Empties the caches behind `describe`.
};

// Describes each code object once. It is bounded, since a program can compile without end.
class CodeCache {
 public:
  CodeCache(CodeOptions options, const VariableReader& variables, const agent::TextRules& rules)
      : options_(std::move(options)), variables_(variables), rules_(rules) {}

  // The code that `frame` runs. At first sight this runs Python, so other threads may come in.
  std::shared_ptr<PythonCode> Of(PyObject* frame);
  // Likewise, for a code object whose frame is gone.
  std::shared_ptr<PythonCode> OfCode(PyObject* code);

  // Has all generated code described again, and the code of files with this name.
  void Reconsider(std::string_view base_name);

 private:
  std::shared_ptr<PythonCode> Describe(Ref object, PyObject* globals, bool has_frame);
  agent::CodeFacts FactsOf(PyObject* code, PyObject* globals) const;
  void Clear();

  const CodeOptions options_;
  const VariableReader& variables_;
  const agent::TextRules& rules_;
  std::unordered_map<PyObject*, std::shared_ptr<PythonCode>> codes_;
  std::unordered_set<const agent::Source*> sources_;  // Those that `bytes_` counts.
  size_t bytes_ = 0;
};

}  // namespace treefall::python
