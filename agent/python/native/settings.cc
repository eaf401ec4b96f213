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

std::vector<std::string> Strings(PyObject* dict, const char* key) {
  const Ref list = Object(dict, key);
  std::vector<std::string> strings(PyList_Size(list.get()));
  for (Py_ssize_t at = 0; at < std::ssize(strings); ++at) {
    strings[at] = AsString(PyList_GetItem(list.get(), at));
  }
  return strings;
}

}  // namespace

agent::Settings SettingsFrom(PyObject* dict) {
  agent::Settings settings{
      .delivery = {.destination = {String(dict, "server"), String(dict, "project"),
                                   String(dict, "token"), Number(dict, "tls") != 0,
                                   String(dict, "tls_ca")},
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
  if (settings.delivery.destination.project.empty()) agent::UseProjectOfToken(settings);
  settings.secret_names = Strings(dict, "secrets");
  settings.in_app = Strings(dict, "in_app");
  // It cannot be asked of a crash, and may be there to keep locals out.
  settings.locals = Number(dict, "locals") != 0 && !Object(dict, "before_send").IsSomething();
  settings.source = Number(dict, "source") != 0;
  settings.columns = Number(dict, "columns") != 0;
  settings.max_source_bytes = Number(dict, "max_source_bytes");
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
