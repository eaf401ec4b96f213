// Reads the dict that treefall._agent passes to `_native.configure`. Python has checked it.
#pragma once

#include "agent/core/reporter.h"
#include "agent/python/native/code_cache.h"
#include "agent/python/native/graph.h"
#include "agent/python/native/python.h"

namespace treefall::python {

agent::Settings SettingsFrom(PyObject* dict);
CodeOptions CodeOptionsFrom(PyObject* dict);
GraphOptions GraphOptionsFrom(PyObject* dict);

}  // namespace treefall::python
