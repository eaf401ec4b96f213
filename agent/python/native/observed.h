// Wrappers that add no frame, so that the tracebacks and stacks of a program stay as they were.
// _native.pyi says what each does.
#pragma once

#include "agent/python/native/python.h"

namespace treefall::python {

PyObject* Observed(PyObject* arguments);
PyObject* Watch(PyObject* callbacks);

}  // namespace treefall::python
