#pragma once

#include <array>

#include "agent/python/native/python.h"

namespace treefall::python {

// The exceptions that were reported last, so that a hook does not report one again.
//
// It must neither keep an exception alive nor mark it, and an address alone will not do: a retry
// loop raises each new exception at the address of the one before. So it holds a witness: a weak
// reference, or for the built-in classes, which allow none, a small part that the exception owns
// and that leads to no frame. While that part lives, no later exception can have it.
class Reported {
 public:
  void Add(PyObject* error);
  bool Contains(PyObject* error) const;

 private:
  enum class Witness { kWeakReference, kArguments, kAttributes };
  struct Entry {
    const PyObject* address = nullptr;
    Witness kind = Witness::kWeakReference;
    Ref witness;
  };

  static Ref Ask(PyObject* error, Witness kind);

  std::array<Entry, 256> entries_;
  size_t next_ = 0;
};

}  // namespace treefall::python
