#include "agent/python/native/exception_table.h"

#include <algorithm>

namespace treefall::python {
namespace {

constexpr Py_ssize_t kMaxInertItems = 16;
constexpr Py_ssize_t kMaxInertTextLength = 4096;

bool IsSmallAtom(PyObject* object) {
  if (PyUnicode_CheckExact(object)) return PyUnicode_GetLength(object) <= kMaxInertTextLength;
  if (PyBytes_CheckExact(object)) return PyBytes_Size(object) <= kMaxInertTextLength;
  return object == Py_None || PyLong_CheckExact(object) || PyFloat_CheckExact(object);
}

// Returns whether a reference to `object` keeps nothing alive but a little text.
bool IsInert(PyObject* object, int depth = 0) {
  if (IsSmallAtom(object)) return true;
  const Ref parts = PyDict_CheckExact(object) ? Ref(PyDict_Values(object)) : Ref::Borrowed(object);
  if (depth == 2 || !parts ||
      !(PyTuple_CheckExact(parts.get()) || PyList_CheckExact(parts.get()))) {
    return false;
  }
  const Py_ssize_t size = PySequence_Size(parts.get());
  for (Py_ssize_t at = 0; at < std::min(size, kMaxInertItems); ++at) {
    const Ref part(PySequence_GetItem(parts.get(), at));
    if (!part || !IsInert(part.get(), depth + 1)) return false;
  }
  return size <= kMaxInertItems;
}

}  // namespace

Ref ExceptionTable::TokenOf(PyObject* error, TokenKind kind) {
  static Name args("args");
  switch (kind) {
    case TokenKind::kWeakReference:
      // Python shares a weak reference that has no callback, so every call returns the same object.
      return Ref(PyWeakref_NewRef(error, nullptr));
    case TokenKind::kArguments:
      return Ref(PyObject_GenericGetAttr(error, args.get()));
    case TokenKind::kAttributes:
      return Ref(PyObject_GenericGetDict(error, nullptr));
  }
  return {};
}

ExceptionTable::Entry ExceptionTable::EntryFor(PyObject* error) {
  if ((PyType_GetFlags(Py_TYPE(error)) & Py_TPFLAGS_HEAPTYPE) != 0) {
    if (Ref weak = TokenOf(error, TokenKind::kWeakReference)) {
      return {TokenKind::kWeakReference, std::move(weak)};
    }
  }
  // A tuple with references besides the exception's and `part` is shared, as the empty tuple is.
  Ref part = TokenOf(error, TokenKind::kArguments);
  if (part && Py_REFCNT(part.get()) == 2 && IsInert(part.get())) {
    return {TokenKind::kArguments, std::move(part)};
  }
  part = TokenOf(error, TokenKind::kAttributes);
  return {TokenKind::kAttributes, part && IsInert(part.get()) ? std::move(part) : Ref()};
}

ExceptionTable::Facts* ExceptionTable::Find(PyObject* error) {
  auto found = entries_.find(error);
  if (found == entries_.end()) return nullptr;
  // Getting the token may trigger garbage collection, and so run code that changes the table.
  const Ref token = TokenOf(error, found->second.kind);
  found = entries_.find(error);
  const bool same = found != entries_.end() && found->second.token.get() == token.get();
  return same ? &found->second.facts : nullptr;
}

ExceptionTable::Facts* ExceptionTable::FindOrAdd(PyObject* error) {
  if (Facts* known = Find(error)) return known;
  if (entries_.size() >= sweep_at_) Sweep();
  Entry entry = EntryFor(error);
  if (!entry.token) return nullptr;
  entry.facts.serial = ++last_serial_;
  // Remove an earlier exception's entry first, so that it is destroyed outside the map.
  entries_.extract(error);
  return &entries_.insert_or_assign(error, std::move(entry)).first->second.facts;
}

void ExceptionTable::Sweep() {
  constexpr size_t kMinSweepEntries = 64;
  std::vector<Entries::node_type> dead;
  for (auto next = entries_.begin(); next != entries_.end();) {
    const auto entry = next++;
    PyObject* token = entry->second.token.get();
    const bool alive = entry->second.kind == TokenKind::kWeakReference
                           ? Ref(PyObject_CallNoArgs(token)).HasValue()
                           : Py_REFCNT(token) > 1;
    if (!alive) dead.push_back(entries_.extract(entry));
  }
  sweep_at_ = std::max(2 * entries_.size(), kMinSweepEntries);
}

}  // namespace treefall::python
