#pragma once

#include <cstdint>
#include <unordered_map>
#include <vector>

#include "agent/core/draft.h"
#include "agent/python/native/python.h"
#include "agent/python/native/stacks.h"
#include "agent/python/native/values.h"

namespace treefall::python {

// What the walk needs to know of the interpreter.
struct GraphOptions {
  int minor;
  Ref getattr;   // The built-in.
  Ref sequence;  // collections.abc.Sequence.
  Ref suggest;   // `suggest(error, traceback, message) -> str`, of treefall._suggestions.
};

// Writes an exception, and all that hangs from it, into one draft. It reads of each what the
// traceback module does, and runs no other code of the program's.
class GraphWriter {
 public:
  GraphWriter(agent::Draft& draft, const agent::TextRules& rules, const GraphOptions& options,
              StackWriter& stacks, Ledger& ledger);

  // `traceback` and `message` stand in for the root's own, unless they are None.
  void Write(PyObject* root, PyObject* traceback, PyObject* message);
  // Then the groups around the root: a list, outermost first.
  void WriteEnclosing(PyObject* groups);

  // Notes in the ledger that the root, and the members of its groups, have been reported.
  void MarkReported() const;

 private:
  struct Pending {
    Ref error;
    bool printed;         // Whether the interpreter's format can reach it.
    bool member = false;  // Whether it is the root, or hangs from that through groups alone.
  };

  std::optional<uint32_t> Link(Ref error, bool printed, bool member = false);
  agent::DraftException Describe(uint32_t index, PyObject* traceback, PyObject* message);
  void WriteType(PyObject* error, size_t longest_name, agent::DraftException& exception);
  void WriteStack(PyObject* error, PyObject* traceback, bool with_locals,
                  agent::DraftException& exception);
  void WriteLinks(uint32_t index, agent::DraftException& exception);
  void WriteMembers(uint32_t index, agent::DraftException& exception);
  void WriteNotes(PyObject* error, agent::DraftException& exception);
  void WriteSyntaxError(PyObject* error, agent::DraftException& exception);
  Ref MessageOf(PyObject* error) const;
  agent::Text Convert(PyObject* (*convert)(PyObject*), PyObject* value, const char* placeholder);

  agent::Draft& draft_;
  const agent::TextRules& rules_;
  const GraphOptions& options_;
  StackWriter& stacks_;
  Ledger& ledger_;
  ValueWriter values_;
  Ref group_type_;
  std::vector<Pending> pending_;  // By index. They stay alive, so an address names one.
  std::unordered_map<PyObject*, uint32_t> indexes_;  // Of all but the root.
};

}  // namespace treefall::python
