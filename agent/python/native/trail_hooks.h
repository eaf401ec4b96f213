// What the interpreter calls for the trail: sys.monitoring's callbacks from 3.12, and a C trace
// function before. _native.pyi says what each function does.
#pragma once

#include "agent/python/native/python.h"

namespace treefall::python {

PyObject* ConfigureTrail(PyObject* arguments);
PyObject* MonitoringCallbacks(PyObject* disable);
PyObject* TraceThisThread(PyObject* unused);
PyObject* NoteGap(PyObject* unused);
PyObject* TraceOtherThreads(PyObject* unused);

}  // namespace treefall::python
