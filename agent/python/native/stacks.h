// Writes tracebacks, and the locals of their frames, into a draft.
#pragma once

#include <span>
#include <vector>

#include "agent/core/draft.h"
#include "agent/python/native/code_cache.h"
#include "agent/python/native/exception_table.h"
#include "agent/python/native/trail.h"
#include "agent/python/native/values.h"
#include "agent/python/native/variables.h"

namespace treefall::python {

class StackWriter {
 public:
  // If `variables` is null, no locals are written.
  StackWriter(agent::Draft& draft, const agent::TextRules& rules, CodeCache& codes,
              const VariableReader* variables);

  // Sets the exception's `stack`, `crossings` and optionally `locals`. Does nothing unless
  // `traceback` is a traceback object.
  void Write(PyObject* traceback, const std::vector<ExceptionTable::Crossing>& crossings,
             bool with_locals, agent::DraftException& exception);

  void WriteTrail(std::span<const TrailStep> steps);

 private:
  void AddFrame(std::shared_ptr<PythonCode> code, int32_t offset, int32_t line);
  void Walk(PyObject* traceback, const std::vector<ExceptionTable::Crossing>& crossings,
            bool with_locals);
  void FoldRepeats(size_t start, std::span<agent::DraftCrossing> crossings);
  void WriteLocals(uint32_t index, const PythonCode& code, PyObject* frame);

  agent::Draft& draft_;
  const agent::TextRules& rules_;
  CodeCache& codes_;
  const VariableReader* const reader_;
  const uint64_t serial_;
  ValueWriter values_;
  std::vector<Ref> frames_;  // The frames of the current stack, if its locals are wanted.
  std::vector<Variable> variables_;
};

}  // namespace treefall::python
