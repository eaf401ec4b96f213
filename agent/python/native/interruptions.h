// The agent drops the errors of the Python that it calls. But a signal's handler can raise at any
// line, as one that calls `sys.exit` does, and that error is the program's.
#pragma once

#include "agent/python/native/python.h"

namespace treefall::python {

// Whether a signal's handler raised it: some frame of its traceback was given its caller's frame.
bool IsFromSignalHandler(PyObject* error);

// Clears the Python error, and returns it. If it is the program's, it is also kept, to be raised
// later. A KeyboardInterrupt counts as that unless `program_may_raise_it` by a `raise` of its own.
Ref TakeError(bool program_may_raise_it = false);

// For a return to the interpreter. Sets the error that was kept, if there is one.
bool RaiseKeptError();

// Calls a function that the program can define, such as `str`. Where the failure is deep in a
// recursion, it makes room on the stack.
Ref CallProgram(PyObject* (*function)(PyObject*), PyObject* argument);

// Calls a function of the treefall package, likewise.
Ref CallHelper(PyObject* helper, const Ref& arguments, PyObject* keywords = nullptr);

}  // namespace treefall::python
