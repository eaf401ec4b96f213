// Reads a frame's variables without side effects.
//
// Up to CPython 3.12, `frame.f_locals` copies the variables into a dict that stays on the frame.
// That keeps objects alive after the program drops them, changes the dict that `locals()` gave the
// program, and can call a class namespace's `__setitem__`. So on the versions whose layout is
// known, the frame's slots are read directly. On later versions `f_locals` is a view without those
// faults.
#pragma once

#include <vector>

#include "agent/python/native/python.h"

namespace treefall::python {

// One of a function's variables, in the order of its frame's slots.
struct Slot {
  Ref name;
  bool is_cell;
};

struct Variable {
  Ref name;
  Ref value;
  int slot;  // -1 for a variable from a namespace, such as a module's globals.
};

class VariableReader {
 public:
  // `minor` is the interpreter's minor version.
  explicit VariableReader(int minor);

  // Returns no slots for a module or a class body, whose variables are in a namespace.
  std::vector<Slot> SlotsOf(PyObject* code) const;

  // Replaces `out` with up to `max_count` of the bound variables of `frame`, which runs `code`.
  void Read(PyObject* frame, PyObject* code, const std::vector<Slot>& slots, size_t max_count,
            std::vector<Variable>& out) const;

  struct Layout;

 private:
  int minor_;
  const Layout* layout_ = nullptr;
  size_t slots_offset_ = 0;
};

}  // namespace treefall::python
