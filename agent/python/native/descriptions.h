// What treefall._describer says of a code object, as facts for the spool.
#pragma once

#include <memory>

#include "agent/core/code.h"
#include "agent/python/native/python.h"

namespace treefall::python {

// A source as Python holds it, and back. Anything else unwraps to null.
PyObject* WrapSource(std::shared_ptr<agent::Source> source);
std::shared_ptr<agent::Source> UnwrapSource(PyObject* capsule);

// Fills in `facts` from a Description of _native.pyi. Returns whether the code starts a thread.
bool ReadDescription(PyObject* description, agent::CodeFacts& facts);

}  // namespace treefall::python
