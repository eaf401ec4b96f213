#include "agent/python/native/ledger.h"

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

Ref Ledger::Ask(PyObject* error, Witness kind) {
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

Ledger::Entry Ledger::EntryFor(PyObject* error) {
  if ((PyType_GetFlags(Py_TYPE(error)) & Py_TPFLAGS_HEAPTYPE) != 0) {
    if (Ref weak = Ask(error, Witness::kWeakReference)) {
      return {Witness::kWeakReference, std::move(weak)};
    }
  }
  // A tuple with more holders than the exception and this is shared, as the empty one is.
  Ref part = Ask(error, Witness::kArguments);
  if (part && Py_REFCNT(part.get()) == 2 && IsInert(part.get())) {
    return {Witness::kArguments, std::move(part)};
  }
  part = Ask(error, Witness::kAttributes);
  return {Witness::kAttributes, part && IsInert(part.get()) ? std::move(part) : Ref()};
}

Ledger::Facts* Ledger::Find(PyObject* error) {
  auto found = entries_.find(error);
  if (found == entries_.end()) return nullptr;
  // Asking may collect garbage, and so run code that comes back here.
  const Ref witness = Ask(error, found->second.kind);
  found = entries_.find(error);
  const bool same = found != entries_.end() && found->second.witness.get() == witness.get();
  return same ? &found->second.facts : nullptr;
}

Ledger::Facts* Ledger::Open(PyObject* error) {
  if (Facts* known = Find(error)) return known;
  if (entries_.size() >= sweep_at_) Sweep();
  Entry entry = EntryFor(error);
  if (!entry.witness) return nullptr;
  entry.facts.serial = ++last_serial_;
  entries_.extract(error);  // That of an earlier exception, which dies outside of the map.
  return &entries_.insert_or_assign(error, std::move(entry)).first->second.facts;
}

void Ledger::Sweep() {
  constexpr size_t kFewest = 64;
  std::vector<Entries::node_type> dead;
  for (auto next = entries_.begin(); next != entries_.end();) {
    const auto entry = next++;
    PyObject* witness = entry->second.witness.get();
    const bool alive = entry->second.kind == Witness::kWeakReference
                           ? Ref(PyObject_CallNoArgs(witness)).IsSomething()
                           : Py_REFCNT(witness) > 1;
    if (!alive) dead.push_back(entries_.extract(entry));
  }
  sweep_at_ = std::max(2 * entries_.size(), kFewest);
}

}  // namespace treefall::python
