#pragma once

#include <span>
#include <vector>

#include "agent/core/draft.h"
#include "agent/python/native/code_cache.h"
#include "agent/python/native/ledger.h"
#include "agent/python/native/trail.h"
#include "agent/python/native/values.h"
#include "agent/python/native/variables.h"

namespace treefall::python {

// Writes tracebacks, and the locals of their frames, into one draft.
class StackWriter {
 public:
  // With no `variables`, it writes no locals.
  StackWriter(agent::Draft& draft, const agent::TextRules& rules, CodeCache& codes,
              const VariableReader* variables);

  // Sets the exception's `stack`, `crossings` and, if asked, `locals`, if `traceback` is one.
  void Write(PyObject* traceback, const std::vector<Ledger::Crossing>& crossings, bool with_locals,
             agent::DraftException& exception);

  // Sets the draft's trail.
  void WriteTrail(std::span<const TrailStep> steps);

 private:
  void AddFrame(std::shared_ptr<PythonCode> code, int32_t offset, int32_t line);
  void Walk(PyObject* traceback, const std::vector<Ledger::Crossing>& crossings, bool with_locals);
  void FoldRepeats(size_t start, std::span<agent::DraftCrossing> crossings);
  void WriteLocals(uint32_t index, const PythonCode& code, PyObject* frame);

  agent::Draft& draft_;
  const agent::TextRules& rules_;
  CodeCache& codes_;
  const VariableReader* const reader_;
  const uint64_t serial_;
  ValueWriter values_;
  std::vector<Ref> frames_;  // Of the stack being written, if it gets locals.
  std::vector<Variable> variables_;
};

}  // namespace treefall::python
