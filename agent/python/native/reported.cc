#include "agent/python/native/reported.h"

#include <algorithm>

namespace treefall::python {
namespace {

constexpr Py_ssize_t kMostParts = 16;
constexpr Py_ssize_t kLongestText = 4096;

bool IsSmallAtom(PyObject* object) {
  if (PyUnicode_CheckExact(object)) return PyUnicode_GetLength(object) <= kLongestText;
  if (PyBytes_CheckExact(object)) return PyBytes_Size(object) <= kLongestText;
  return object == Py_None || PyLong_CheckExact(object) || PyFloat_CheckExact(object);
}

// Whether holding it holds nothing but a little text.
bool IsInert(PyObject* object, int depth = 0) {
  if (IsSmallAtom(object)) return true;
  const Ref parts = PyDict_CheckExact(object) ? Ref(PyDict_Values(object)) : Ref::Borrowed(object);
  if (depth == 2 || !parts ||
      !(PyTuple_CheckExact(parts.get()) || PyList_CheckExact(parts.get()))) {
    return false;
  }
  const Py_ssize_t size = PySequence_Size(parts.get());
  for (Py_ssize_t at = 0; at < std::min(size, kMostParts); ++at) {
    const Ref part(PySequence_GetItem(parts.get(), at));
    if (!part || !IsInert(part.get(), depth + 1)) return false;
  }
  return size <= kMostParts;
}

}  // namespace

Ref Reported::Ask(PyObject* error, Witness kind) {
  static Name args("args");
  switch (kind) {
    case Witness::kWeakReference:
      // A weak reference with no callback is shared, so asking again gives the same one.
      return Ref(PyWeakref_NewRef(error, nullptr));
    case Witness::kArguments:
      return Ref(PyObject_GenericGetAttr(error, args.get()));
    case Witness::kAttributes:
      return Ref(PyObject_GenericGetDict(error, nullptr));
  }
  return {};
}

void Reported::Add(PyObject* error) {
  Entry entry{error};
  if ((PyType_GetFlags(Py_TYPE(error)) & Py_TPFLAGS_HEAPTYPE) != 0) {
    entry.witness = Ask(error, entry.kind);
  }
  for (const Witness kind : {Witness::kArguments, Witness::kAttributes}) {
    if (entry.witness) break;
    Ref part = Ask(error, kind);
    if (!part) continue;
    // The exception and `part` hold it. Any other holder is an earlier entry, or shows that it is
    // shared, as the empty tuple is, and so witnesses nothing.
    const bool alone = Py_REFCNT(part.get()) == 2;
    if (!alone && Contains(error)) return;
    const bool own = alone || kind == Witness::kAttributes;
    if (own && IsInert(part.get())) entry = {error, kind, std::move(part)};
  }
  if (entry.witness) std::swap(entries_[next_++ % entries_.size()], entry);
}

bool Reported::Contains(PyObject* error) const {
  return std::ranges::any_of(entries_, [&](const Entry& entry) {
    return entry.address == error && Ask(error, entry.kind).get() == entry.witness.get();
  });
}

}  // namespace treefall::python
