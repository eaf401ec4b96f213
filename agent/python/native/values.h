// Formats the program's values without running any of the program's code.
#pragma once

#include <array>
#include <string_view>

#include "agent/core/draft.h"
#include "agent/core/encoder.h"
#include "agent/python/native/python.h"

namespace treefall::python {

// Writes values into a draft. Built-in types and some standard types look as `repr` shows them. Any
// other object is shown as the name of its type.
class ValueWriter {
 public:
  ValueWriter(agent::Draft& draft, const agent::TextRules& rules) : draft_(draft), rules_(rules) {}

  // Formats the value of a local variable.
  agent::Text Repr(PyObject* value);
  // Formats a tag or a message. A str is written without quotes.
  agent::Text Str(PyObject* value);
  // Writes at most `max_bytes` of a str.
  agent::Text Str(PyObject* text, size_t max_bytes);
  // Writes the mask for the value of a secret name, and has that value masked in the rest of the
  // report.
  agent::Text Secret(PyObject* value, Secrecy secrecy);

 private:
  static constexpr size_t kMaxDepth = 8;

  agent::Text Render(PyObject* value, size_t max_bytes, PyObject* (*standard_form)(PyObject*));
  void Write(PyObject* value);
  void WriteInteger(PyObject* value);
  void WriteFloat(PyObject* value);
  void WriteString(PyObject* value);
  void WriteBytes(std::string_view bytes);
  void WriteItems(PyObject* container, std::string_view open, std::string_view close);
  void WriteDict(PyObject* dict);
  void WriteMember(PyObject* name, PyObject* value);
  void WriteOther(PyObject* value, PyObject* (*standard_form)(PyObject*));
  void WriteResult(const Ref& text);
  bool Enter(PyObject* container, std::string_view open, std::string_view close);
  Secrecy SecrecyOf(PyObject* name) const;
  void Learn(PyObject* secret, Secrecy secrecy, int depth = 0);

  size_t BytesLeft() const { return stop_ - std::min(stop_, draft_.text.size()); }

  agent::Draft& draft_;
  const agent::TextRules& rules_;
  size_t stop_ = 0;  // The size of the draft's text at which the value is cut.
  bool incomplete_ = false;
  std::array<PyObject*, kMaxDepth> open_;  // The containers being written.
  size_t depth_ = 0;
};

}  // namespace treefall::python
