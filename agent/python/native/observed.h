// Wrappers that observe calls without adding a frame, so that the program's tracebacks and stacks
// do not change. _native.pyi documents each function.
#pragma once

#include "agent/python/native/python.h"

namespace treefall::python {

PyObject* Observed(PyObject* arguments);
PyObject* Watch(PyObject* callbacks);

}  // namespace treefall::python
