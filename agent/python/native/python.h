// CPython's stable ABI, as the rest of this folder uses it. Everything here needs the GIL.
//
// No function of this folder leaves a Python error set, unless it returns to the interpreter: a
// failure gives a null Ref or no value, and the report goes on without that part.
#pragma once

#define Py_LIMITED_API 0x03090000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

// These joined the stable ABI in 3.10, and 3.9 exports them alike.
extern "C" {
PyAPI_FUNC(PyObject*) PyObject_GenericGetDict(PyObject*, void*);
PyAPI_FUNC(const char*) PyUnicode_AsUTF8AndSize(PyObject*, Py_ssize_t*);
PyAPI_FUNC(PyCodeObject*) PyFrame_GetCode(PyFrameObject*);
}

namespace treefall::python {

// An ending interpreter stops its daemon threads by unwinding them, without the GIL. From this
// call on, threads other than the caller leak their references rather than touch them.
void BeginExit();
bool IsOutlivingInterpreter();
extern bool g_exiting;

// An owned reference, or null.
class Ref {
 public:
  Ref() = default;
  // Takes the result of a call that returns a new reference, and clears the error if it failed.
  explicit Ref(PyObject* result) : object_(result) {
    if (result == nullptr) PyErr_Clear();
  }
  static Ref Borrowed(PyObject* object) {
    Py_XINCREF(object);
    Ref ref;
    ref.object_ = object;
    return ref;
  }
  Ref(Ref&& other) noexcept : object_(other.release()) {}
  Ref& operator=(Ref&& other) noexcept {
    std::swap(object_, other.object_);
    return *this;
  }
  ~Ref() {
    if (object_ != nullptr && !(g_exiting && IsOutlivingInterpreter())) Py_DECREF(object_);
  }

  PyObject* get() const { return object_; }
  PyObject* release() { return std::exchange(object_, nullptr); }
  explicit operator bool() const { return object_ != nullptr; }
  // Neither null nor None.
  bool IsSomething() const { return object_ != nullptr && object_ != Py_None; }

 private:
  PyObject* object_ = nullptr;
};

// A name, interned at its first use: `static Name kCause("__cause__");`.
class Name {
 public:
  explicit constexpr Name(const char* text) : text_(text) {}
  // Throws bad_alloc.
  PyObject* get() { return object_ != nullptr ? object_ : Intern(); }

 private:
  PyObject* Intern();

  const char* text_;
  PyObject* object_ = nullptr;
};

inline Ref Attribute(PyObject* object, Name& name) {
  return object != nullptr ? Ref(PyObject_GetAttr(object, name.get())) : Ref();
}

inline Ref CodeOf(PyObject* frame) {
  return Ref(reinterpret_cast<PyObject*>(PyFrame_GetCode(reinterpret_cast<PyFrameObject*>(frame))));
}

// Null if `dict` is null, is no dict, or lacks the key.
Ref Item(PyObject* dict, Name& name);

// A global of a module, if the program has imported that. Never imports.
Ref Imported(const char* module, const char* name);
Ref Imported(Name& module, Name& name);
// `sys.__dict__`, which outlives `sys.modules`.
PyObject* SysDict();

// Of an int that fits.
std::optional<int64_t> AsInteger(PyObject* object);

// Appends at most `most` bytes of a str as UTF-8, with lone surrogates as "surrogatepass" writes
// them. Returns whether that was all of it. Appends nothing for anything else.
bool AppendText(PyObject* text, size_t most, std::string& out);
// The same, for a str or bytes of any size.
std::string AsString(PyObject* text);
std::string_view ViewOfBytes(PyObject* bytes);

// A new reference to None, for a function to return.
inline PyObject* None() { return Ref::Borrowed(Py_None).release(); }

}  // namespace treefall::python
