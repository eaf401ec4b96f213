#include "agent/python/native/python.h"

#include <pthread.h>

#include <algorithm>
#include <new>

namespace treefall::python {
namespace {

pthread_t g_exiting_thread;

PyObject* GlobalsOf(PyObject* module) {
  return module != nullptr && PyModule_Check(module) ? PyModule_GetDict(module) : nullptr;
}

Ref Modules() {
  static Name modules("modules");
  return Item(SysDict(), modules);
}

}  // namespace

bool g_exiting = false;

void BeginExit() {
  g_exiting_thread = pthread_self();
  g_exiting = true;
}

bool IsNotExitingThread() { return pthread_equal(pthread_self(), g_exiting_thread) == 0; }

PyObject* Name::Intern() {
  object_ = Ref(PyUnicode_InternFromString(text_)).release();
  if (object_ == nullptr) throw std::bad_alloc();
  return object_;
}

Ref Item(PyObject* dict, Name& name) {
  if (dict == nullptr || !PyDict_Check(dict)) return {};
  return Ref::Borrowed(PyDict_GetItem(dict, name.get()));
}

Ref Imported(const char* module, const char* name) {
  const Ref modules = Modules();
  PyObject* globals = modules ? GlobalsOf(PyDict_GetItemString(modules.get(), module)) : nullptr;
  return globals != nullptr ? Ref::Borrowed(PyDict_GetItemString(globals, name)) : Ref();
}

Ref Imported(Name& module, Name& name) {
  return Item(GlobalsOf(Item(Modules().get(), module).get()), name);
}

PyObject* SysDict() {
  static PyObject* const dict =
      Ref::Borrowed(GlobalsOf(Ref(PyImport_ImportModule("sys")).get())).release();
  return dict;
}

std::optional<int64_t> AsInteger(PyObject* object) {
  if (object == nullptr || !PyLong_Check(object)) return std::nullopt;
  int overflow = 0;
  const int64_t value = PyLong_AsLongLongAndOverflow(object, &overflow);
  return overflow == 0 ? std::optional(value) : std::nullopt;
}

bool AppendText(PyObject* text, size_t max_bytes, std::string& out) {
  if (text == nullptr || !PyUnicode_Check(text)) return true;
  // PyUnicode_AsUTF8AndSize caches a copy inside a non-ASCII string, so only short strings use it.
  constexpr size_t kMaxDirectLength = 1024;
  const size_t length = PyUnicode_GetLength(text);
  Py_ssize_t size = 0;
  const char* data = length <= kMaxDirectLength ? PyUnicode_AsUTF8AndSize(text, &size) : nullptr;
  std::string_view bytes(data, data != nullptr ? size : 0);
  Ref encoded;
  if (data == nullptr) {
    PyErr_Clear();
    const Ref start(
        PyUnicode_Substring(text, 0, static_cast<Py_ssize_t>(std::min(length, max_bytes))));
    if (start) encoded = Ref(PyUnicode_AsEncodedString(start.get(), "utf-8", "surrogatepass"));
    if (!encoded) return false;
    bytes = ViewOfBytes(encoded.get());
  }
  out.append(bytes.substr(0, max_bytes));
  return length <= max_bytes && bytes.size() <= max_bytes;
}

std::string TextPrefix(PyObject* text, size_t max_bytes) {
  std::string out;
  AppendText(text, max_bytes, out);
  return out;
}

std::string AsString(PyObject* text) {
  std::string out(ViewOfBytes(text));
  AppendText(text, PY_SSIZE_T_MAX, out);
  return out;
}

std::string_view ViewOfBytes(PyObject* bytes) {
  if (bytes == nullptr || !PyBytes_Check(bytes)) return {};
  return {PyBytes_AsString(bytes), static_cast<size_t>(PyBytes_Size(bytes))};
}

}  // namespace treefall::python
