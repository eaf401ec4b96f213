// Keeps the agent's own facts about live exceptions, such as the task that each came from.
#pragma once

#include <cstdint>
#include <string>
#include <unordered_map>
#include <vector>

#include "agent/python/native/python.h"

namespace treefall::python {

// The table must neither keep an exception alive nor modify it. An address alone does not identify
// an exception, because a retry loop raises each new one at the address of the last. So an entry
// also holds an identity token. That is a weak reference where the class allows one. For the
// built-in classes it is a small object that the exception owns and that refers to no frame. While
// the table holds the token, no later exception can have the same one.
class ExceptionTable {
 public:
  struct Crossing {
    // The traceback entry of the outermost frame inside the task or thread. Only compare it.
    const PyObject* traceback;
    int32_t kind;  // treefall.v1.Crossing.Kind.
    std::string name;
  };

  struct Facts {
    uint64_t serial = 0;  // Unique to this exception.
    bool reported = false;
    std::vector<Crossing> crossings;
    Ref scope;  // The first scope that the exception left. A scope holds only text.
  };

  // Find returns null if the exception has no entry, and FindOrAdd if no token can be made for it.
  // A result is valid until the next call of FindOrAdd.
  Facts* Find(PyObject* error);
  Facts* FindOrAdd(PyObject* error);

 private:
  enum class TokenKind { kWeakReference, kArguments, kAttributes };
  struct Entry {
    TokenKind kind;
    Ref token;
    Facts facts;
  };
  using Entries = std::unordered_map<const PyObject*, Entry>;

  static Ref TokenOf(PyObject* error, TokenKind kind);
  static Entry EntryFor(PyObject* error);
  void Sweep();

  Entries entries_;
  size_t sweep_at_ = 0;
  uint64_t last_serial_ = 0;
};

}  // namespace treefall::python
