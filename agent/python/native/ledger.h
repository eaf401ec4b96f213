#pragma once

#include <cstdint>
#include <string>
#include <unordered_map>
#include <vector>

#include "agent/python/native/python.h"

namespace treefall::python {

// What the agent knows of live exceptions that they do not say themselves.
//
// It must neither keep an exception alive nor mark it, and an address alone will not do: a retry
// loop raises each new exception at the address of the one before. So an entry holds a witness: a
// weak reference, or for the built-in classes, which allow none, a small part that the exception
// owns and that leads to no frame. While that part lives, no later exception can have it.
class Ledger {
 public:
  struct Crossing {
    const PyObject* traceback;  // The entry of the outermost frame inside. Only ever compared.
    int32_t kind;               // treefall.v1.Crossing.Kind.
    std::string name;
  };

  struct Facts {
    uint64_t serial = 0;  // No other exception has had it.
    bool reported = false;
    std::vector<Crossing> crossings;
    Ref scope;  // The first scope that it left, which holds only text.
  };

  // Each result is valid until the next call of Open, and null if the exception has no witness.
  Facts* Find(PyObject* error);
  Facts* Open(PyObject* error);

 private:
  enum class Witness { kWeakReference, kArguments, kAttributes };
  struct Entry {
    Witness kind;
    Ref witness;
    Facts facts;
  };
  using Entries = std::unordered_map<const PyObject*, Entry>;

  static Ref Ask(PyObject* error, Witness kind);
  static Entry EntryFor(PyObject* error);
  void Sweep();

  Entries entries_;
  size_t sweep_at_ = 0;
  uint64_t last_serial_ = 0;
};

}  // namespace treefall::python
