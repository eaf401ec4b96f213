#include "agent/python/native/lookout.h"

#include "agent/core/lookout.h"
#include "agent/crash/arm.h"
#include "agent/crash/redirect.h"
#include "agent/crash/signal_stacks.h"
#include "agent/python/native/settings.h"

namespace treefall::python {
namespace {

// Never destroyed: a thread may beat while the process exits.
agent::Lookout& TheLookout() {
  static auto* const lookout = new agent::Lookout;
  return *lookout;
}

}  // namespace

void ConfigureLookout(PyObject* settings) {
  TheLookout().Configure(SettingsFrom(settings),
                         PyDict_GetItemString(settings, "signals") == Py_True,
                         PyFloat_AsDouble(PyDict_GetItemString(settings, "hang_after")));
}

void StopWatching() { TheLookout().StopWatching(); }

PyObject* CoverThreads(PyObject* /*unused*/) {
  static agent::Redirection threads("pthread_create",
                                    reinterpret_cast<void*>(agent::CreateThreadWithSignalStack));
  threads.Apply();
  agent::Rearm();
  return None();
}

PyObject* Heartbeat(PyObject* /*unused*/) {
  TheLookout().Beat();
  return None();
}

PyObject* SetProcessTags(PyObject* tags) {
  agent::Tags pairs;
  PyObject *name = nullptr, *value = nullptr;
  for (Py_ssize_t at = 0; PyDict_Next(tags, &at, &name, &value) != 0;) {
    pairs.emplace_back(AsString(name), AsString(value));
  }
  TheLookout().SetTags(pairs);
  return None();
}

}  // namespace treefall::python
