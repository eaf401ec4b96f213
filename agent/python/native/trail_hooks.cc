#include "agent/python/native/trail_hooks.h"

#include <dlfcn.h>

#include <exception>

#include "agent/python/native/trail.h"

namespace treefall::python {
namespace {

using TraceFunction = int (*)(PyObject*, PyFrameObject*, int, PyObject*);
enum TraceEvent { kException = 1, kLine = 2 };  // PyTrace_EXCEPTION and PyTrace_LINE.

// For what is outside the stable ABI. Null where this interpreter lacks it.
template <typename Function>
Function* Exported(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
}

int32_t AsInt32(PyObject* number) { return static_cast<int32_t>(AsInteger(number).value_or(-1)); }

// In bytes.
int32_t OffsetOf(PyFrameObject* frame) {
  static auto* const get = Exported<int(PyFrameObject*)>("PyFrame_GetLasti");  // From 3.11.
  static Name f_lasti("f_lasti");
  if (frame == nullptr) return -1;
  return get != nullptr ? get(frame)
                        : AsInt32(Attribute(reinterpret_cast<PyObject*>(frame), f_lasti).get());
}

// The arguments are the code and the line.
PyObject* OnLine(PyObject* /*disable*/, PyObject* const* arguments, Py_ssize_t count) try {
  if (count == 2) {
    Trail::Get().OnLine(arguments[0], OffsetOf(PyEval_GetFrame()), AsInt32(arguments[1]));
  }
  return None();
} catch (const std::exception&) {
  return None();
}

// The code, and the offsets from and to. A jump back within one line gives no LINE event, yet
// sys.settrace counts it: see sys_trace_jump_func in Python/legacy_tracing.c.
PyObject* OnJump(PyObject* disable, PyObject* const* arguments, Py_ssize_t count) try {
  static auto* const line_at = Exported<int(PyObject*, int)>("PyCode_Addr2Line");
  if (count != 3 || line_at == nullptr) return None();
  const int32_t from = AsInt32(arguments[1]);
  const int32_t to = AsInt32(arguments[2]);
  const int line = to <= from ? line_at(arguments[0], to) : -1;
  if (line < 0 || line != line_at(arguments[0], from)) return Ref::Borrowed(disable).release();
  Trail::Get().OnLine(arguments[0], to, line);
  return None();
} catch (const std::exception&) {
  return None();
}

// The code, an offset and the exception.
PyObject* OnRaise(PyObject* /*disable*/, PyObject* const* arguments, Py_ssize_t count) try {
  if (count == 3 && PyExceptionInstance_Check(arguments[2])) {
    Trail::Get().OnError(arguments[2], Ref(PyException_GetTraceback(arguments[2])).get());
  }
  return None();
} catch (const std::exception&) {
  return None();
}

void SetTrace(TraceFunction function, PyObject* object) {
  static auto* const set = Exported<void(TraceFunction, PyObject*)>("PyEval_SetTrace");
  if (set != nullptr) set(function, object);
}

int Trace(PyObject* /*tracer*/, PyFrameObject* frame, int event, PyObject* details) try {
  Trail& trail = Trail::Get();
  if (trail.length() == 0) {
    SetTrace(nullptr, nullptr);
  } else if (event == kLine) {
    trail.OnLine(CodeOf(reinterpret_cast<PyObject*>(frame)).get(), OffsetOf(frame),
                 PyFrame_GetLineNumber(frame));
  } else if (event == kException) {
    trail.OnError(PyTuple_GetItem(details, 1), PyTuple_GetItem(details, 2));
  }
  return 0;
} catch (const std::exception&) {
  return 0;
}

Ref CurrentTracer() {
  static Name gettrace("gettrace");
  const Ref get = Item(SysDict(), gettrace);
  return get ? Ref(PyObject_CallNoArgs(get.get())) : Ref();
}

PyObject* Tracer();

// A tool that puts back what `sys.gettrace` gave it makes the interpreter call this, as a trace
// function of Python's kind. So may a tool that chains to it, and that one keeps its place.
PyObject* Resume(PyObject* /*unused*/, PyObject* /*arguments*/) try {
  if (CurrentTracer().get() == Tracer()) {
    SetTrace(Trace, Tracer());
    Trail::Get().OnGap();
  }
  return None();
} catch (const std::exception&) {
  return None();
}

// What `sys.gettrace` gives.
PyObject* Tracer() {
  static PyMethodDef definition{"treefall_trail", Resume, METH_VARARGS, nullptr};
  static PyObject* const tracer = Ref(PyCFunction_NewEx(&definition, nullptr, nullptr)).release();
  return tracer;
}

const TraceFunction* WordsOf(PyThreadState* thread) {
  return reinterpret_cast<const TraceFunction*>(thread);
}

}  // namespace

PyObject* ConfigureTrail(PyObject* arguments) {
  Py_ssize_t length = 0;
  PyObject *folder = nullptr, *relays = nullptr;
  if (PyArg_ParseTuple(arguments, "nUO!", &length, &folder, &PyFrozenSet_Type, &relays) == 0) {
    return nullptr;
  }
  Trail::Get().Configure(length, Ref::Borrowed(folder), Ref::Borrowed(relays));
  return None();
}

PyObject* MonitoringCallbacks(PyObject* disable) {
  constexpr int kFastCall = 0x80;  // METH_FASTCALL joined the stable ABI in 3.10.
  const auto define = [](const char* name, auto* function) {
    return PyMethodDef{name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function)),
                       kFastCall, nullptr};
  };
  static PyMethodDef line = define("on_line", OnLine), jump = define("on_jump", OnJump),
                     raise = define("on_raise", OnRaise);
  return Py_BuildValue("NNN", PyCFunction_NewEx(&line, disable, nullptr),
                       PyCFunction_NewEx(&jump, disable, nullptr),
                       PyCFunction_NewEx(&raise, disable, nullptr));
}

PyObject* TraceThisThread(PyObject* /*unused*/) {
  if (Tracer() == nullptr) return PyErr_NoMemory();
  if (CurrentTracer().get() == Py_None) SetTrace(Trace, Tracer());
  return Ref::Borrowed(Tracer()).release();
}

PyObject* NoteGap(PyObject* /*unused*/) {
  Trail::Get().OnGap();
  return None();
}

PyObject* TraceOtherThreads(PyObject* /*unused*/) {
  auto* const first =
      Exported<PyThreadState*(PyInterpreterState*)>("PyInterpreterState_ThreadHead");
  auto* const next = Exported<PyThreadState*(PyThreadState*)>("PyThreadState_Next");
  auto* const set = Exported<int(PyThreadState*, TraceFunction, PyObject*)>("_PyEval_SetTrace");
  if (first == nullptr || next == nullptr || set == nullptr) return None();
  // Nothing tells whether another thread is traced but its `c_tracefunc`. The calling thread's
  // state shows where that lies: within the first words of the struct, in 3.9 to 3.11.
  constexpr int kWordsSearched = 16;
  int slot = 0;
  while (slot < kWordsSearched && WordsOf(PyThreadState_Get())[slot] != Trace) ++slot;
  if (slot == kWordsSearched) return None();
  for (PyThreadState* thread = first(PyInterpreterState_Get()); thread != nullptr;
       thread = next(thread)) {
    if (WordsOf(thread)[slot] == nullptr && set(thread, Trace, Tracer()) != 0) PyErr_Clear();
  }
  return None();
}

}  // namespace treefall::python
