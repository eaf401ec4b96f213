#include "agent/python/native/trail.h"

#include <algorithm>
#include <new>

namespace treefall::python {
namespace {

constexpr const char* kThreadCapsule = "treefall.trail";
constexpr size_t kRememberedSteps = size_t{1} << 20;
constexpr size_t kFewestRaises = 8;
constexpr size_t kMostRaises = 128;

Ref FileOf(PyObject* code) {
  static Name co_filename("co_filename");
  return Attribute(code, co_filename);
}

// Only its address is of use.
const PyObject* BeingHandled() {
  PyObject *type = nullptr, *value = nullptr, *traceback = nullptr;
  PyErr_GetExcInfo(&type, &value, &traceback);
  Py_XDECREF(type);
  Py_XDECREF(value);
  Py_XDECREF(traceback);
  return value;
}

}  // namespace

Trail& Trail::Get() {
  static auto* const trail = new Trail;
  return *trail;
}

void Trail::Configure(size_t length, Ref own_folder, Ref relays) {
  length_ = length;
  ++epoch_;
  own_folder_ = std::move(own_folder);
  relays_ = std::move(relays);
  const auto dying = std::exchange(raises_, {});
}

void Trail::OnLine(PyObject* code, int32_t offset, int32_t line) {
  Thread& thread = ThisThread();
  if (thread.in_agent || code != thread.log.last_code()) {
    thread.in_agent = IsOwn(FileOf(code).get()) || (thread.in_agent && IsCalledByAgent());
    if (thread.in_agent) return;
  }
  if (length_ > 0) thread.log.Add(code, offset, line);
}

void Trail::OnError(PyObject* error, PyObject* traceback) {
  static Name tb_next("tb_next");
  const bool has_come_far =
      traceback != nullptr && traceback != Py_None && Attribute(traceback, tb_next).IsSomething();
  const Thread& thread = ThisThread();
  TrailLog dropped;
  auto old = std::ranges::find(raises_, error, &Raise::error);
  if (old != raises_.end() && has_come_far && old->type == Py_TYPE(error)) return;
  const size_t most = std::clamp(kRememberedSteps / (length_ + 1), kFewestRaises, kMostRaises);
  if (old == raises_.end() && raises_.size() >= most) {
    // A handler may raise and catch any number of others before it reports its own.
    old = raises_.begin() + (raises_.front().error == BeingHandled() ? 1 : 0);
  }
  if (old != raises_.end()) {
    dropped = std::move(old->log);
    raises_.erase(old);
  }
  raises_.push_back({error, Py_TYPE(error), thread.log});
}

void Trail::OnGap() {
  const TrailLog dropped = std::exchange(ThisThread().log, TrailLog(length_));
  const auto dying = std::exchange(raises_, {});
}

std::vector<TrailStep> Trail::StepsTo(PyObject* error) {
  const Thread& thread = ThisThread();
  const auto raise = std::ranges::find(raises_, error, &Raise::error);
  const bool remembered = raise != raises_.end() && raise->type == Py_TYPE(error);
  return (remembered ? raise->log : thread.log).Steps();
}

// A thread's state owns its log, so that the interpreter frees that with the GIL held: when the
// thread ends, and in a forked child for the threads that are gone.
Trail::Thread& Trail::ThisThread() {
  const uint64_t id = PyThreadState_GetID(PyThreadState_Get());
  Thread* thread = id == last_id_ ? last_thread_ : nullptr;
  if (thread == nullptr) {
    static Name key(kThreadCapsule);
    PyObject* dict = PyThreadState_GetDict();
    Ref capsule = Item(dict, key);
    if (!capsule) {
      auto fresh = std::make_unique<Thread>();
      capsule = Ref(PyCapsule_New(fresh.get(), kThreadCapsule, [](PyObject* dying) {
        Get().last_thread_ = nullptr;
        delete static_cast<Thread*>(PyCapsule_GetPointer(dying, kThreadCapsule));
      }));
      if (capsule) std::ignore = fresh.release();
      if (!capsule || dict == nullptr || PyDict_SetItem(dict, key.get(), capsule.get()) != 0) {
        PyErr_Clear();
        throw std::bad_alloc();
      }
    }
    thread = static_cast<Thread*>(PyCapsule_GetPointer(capsule.get(), kThreadCapsule));
    last_id_ = id;
    last_thread_ = thread;
  }
  if (std::exchange(thread->epoch, epoch_) != epoch_) {
    const TrailLog dropped = std::exchange(thread->log, TrailLog(length_));
  }
  return *thread;
}

bool Trail::IsOwn(PyObject* file) const {
  return file != nullptr && PyUnicode_Tailmatch(file, own_folder_.get(), 0, PY_SSIZE_T_MAX, -1) > 0;
}

bool Trail::IsCalledByAgent() const {
  static Name f_back("f_back");
  for (Ref frame = Ref::Borrowed(reinterpret_cast<PyObject*>(PyEval_GetFrame()));
       frame.IsSomething(); frame = Attribute(frame.get(), f_back)) {
    const Ref file = FileOf(CodeOf(frame.get()).get());
    if (IsOwn(file.get()) && PySet_Contains(relays_.get(), file.get()) == 0) return true;
  }
  return false;
}

}  // namespace treefall::python
