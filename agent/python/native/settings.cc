#include "agent/python/native/settings.h"

namespace treefall::python {
namespace {

Ref Object(PyObject* dict, const char* key) {
  return Ref::Borrowed(PyDict_GetItemString(dict, key));
}

std::string String(PyObject* dict, const char* key) { return AsString(Object(dict, key).get()); }

size_t Number(PyObject* dict, const char* key) {
  return AsInteger(Object(dict, key).get()).value_or(0);
}

}  // namespace

agent::Settings SettingsFrom(PyObject* dict) {
  agent::Settings settings{
      .delivery = {.destination = {String(dict, "server"), String(dict, "project"),
                                   String(dict, "token")},
                   .spool = String(dict, "spool"),
                   .courier = String(dict, "courier"),
                   .max_spool_bytes = Number(dict, "max_spool_bytes")},
      .origin = {.host = String(dict, "host"),
                 .release = String(dict, "release"),
                 .environment = String(dict, "environment"),
                 .runtime_name = "cpython",
                 .runtime_version = String(dict, "runtime_version"),
                 .agent = "treefall-python/" TREEFALL_VERSION},
      .limits = {.exceptions = Number(dict, "max_exceptions"),
                 .frames = Number(dict, "max_frames"),
                 .message_bytes = Number(dict, "max_message_bytes"),
                 .local_bytes = Number(dict, "max_local_bytes")}};
  const Ref names = Object(dict, "secrets");
  for (Py_ssize_t at = 0; at < PyList_Size(names.get()); ++at) {
    settings.secret_names.push_back(AsString(PyList_GetItem(names.get(), at)));
  }
  return settings;
}

CodeOptions CodeOptionsFrom(PyObject* dict) {
  return {.minor = static_cast<int>(Number(dict, "minor")),
          .columns = Number(dict, "columns") != 0,
          .describe = Object(dict, "describe"),
          .globals_of = Object(dict, "globals_of"),
          .forget = Object(dict, "forget")};
}

GraphOptions GraphOptionsFrom(PyObject* dict) {
  return {.minor = static_cast<int>(Number(dict, "minor")),
          .getattr = Object(dict, "getattr"),
          .sequence = Object(dict, "sequence"),
          .suggest = Object(dict, "suggest")};
}

}  // namespace treefall::python
