#pragma once

#include <memory>
#include <optional>

#include "agent/core/reporter.h"
#include "agent/python/native/code_cache.h"
#include "agent/python/native/graph.h"
#include "agent/python/native/python.h"
#include "agent/python/native/variables.h"

namespace treefall::python {

// The arguments of `_native.capture`, borrowed.
struct Capture {
  PyObject* error;
  PyObject* traceback;  // None for the exception's own.
  PyObject* message;    // None for the exception's own.
  PyObject* enclosing;  // A list of groups, or None.
  PyObject* mechanism;
  PyObject* level;
  PyObject* tags;         // A dict.
  PyObject* fingerprint;  // A list, or None.
  PyObject* breadcrumbs;  // A list of (nanoseconds, message, category, level, dict).
  PyObject* locals;       // A bool.
  PyObject* trail_off;    // Why the trail that was asked for is not being kept, or None.
};

// Captures exceptions under the settings of one `init`.
//
// The GIL is the only lock. Gathering may run Python and so let other threads in, and has a draft
// of its own for that reason. From then until the report is in the spool, no Python runs.
class Capturer {
 public:
  Capturer(agent::Reporter& reporter, Ledger& ledger, CodeOptions code_options,
           GraphOptions graph_options);

  std::optional<agent::ReportId> Run(const Capture& capture);

  const VariableReader& variables() const { return variables_; }
  CodeCache& codes() { return codes_; }

 private:
  void WriteSurroundings(const Capture& capture, agent::Draft& draft);
  agent::Slice WritePairs(PyObject* dict, ValueWriter& values, agent::Draft& draft) const;
  void WriteBreadcrumbs(PyObject* list, ValueWriter& values, agent::Draft& draft) const;

  agent::Reporter& reporter_;
  Ledger& ledger_;
  const GraphOptions graph_options_;
  const VariableReader variables_;
  CodeCache codes_;
  std::unique_ptr<agent::Draft> spare_draft_;
};

}  // namespace treefall::python
