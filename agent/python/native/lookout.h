// The module's functions for fatal signals and hangs. _native.pyi says what each does.
#pragma once

#include "agent/python/native/python.h"

namespace treefall::python {

// From the argument of `configure`.
void ConfigureLookout(PyObject* settings);
void StopWatching();

PyObject* CoverThreads(PyObject* unused);
PyObject* Heartbeat(PyObject* unused);
PyObject* SetProcessTags(PyObject* tags);

}  // namespace treefall::python
