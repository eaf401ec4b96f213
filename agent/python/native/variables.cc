#include "agent/python/native/variables.h"

#include <algorithm>
#include <cstring>

namespace treefall::python {

// Offsets in bytes, for a 64-bit build, from Include/cpython/frameobject.h up to 3.10 and from
// Include/internal/pycore_frame.h after.
struct VariableReader::Layout {
  int minor;
  // The frame object's pointer to the struct that has the fields below, or -1 if it has them
  // itself.
  int inner;
  int code;
  int locals;  // The namespace of a module or a class body.
  // An int that is 0 once the slots are stale, or -1 if stale slots are set to null.
  int stack_top;
  int slots;  // -1 if the slots are the last member of the frame object.
};

namespace {

constexpr VariableReader::Layout kLayouts[] = {
    {9, -1, 32, 56, -1, -1}, {10, -1, 32, 56, -1, -1}, {11, 24, 32, 24, 64, 72},
    {12, 24, 0, 40, 64, 72}, {13, 24, 0, 40, 64, 72},
};
constexpr int kFirstWithLocalsView = 13;
constexpr int64_t kOptimized = 1;  // CO_OPTIMIZED.

template <typename T>
T Load(const void* base, size_t offset) {
  T value;
  std::memcpy(static_cast<void*>(&value), static_cast<const char*>(base) + offset, sizeof(T));
  return value;
}

int64_t BasicSize(PyObject* type) {
  static Name basic_size("__basicsize__");
  return AsInteger(Attribute(type, basic_size).get()).value_or(0);
}

void ReadNamespace(PyObject* dict, size_t max_count, std::vector<Variable>& out) {
  if (dict == nullptr || !PyDict_Check(dict)) return;
  Py_ssize_t position = 0;
  PyObject* name = nullptr;
  PyObject* value = nullptr;
  while (out.size() < max_count && PyDict_Next(dict, &position, &name, &value) != 0) {
    if (PyUnicode_Check(name)) out.push_back({Ref::Borrowed(name), Ref::Borrowed(value), -1});
  }
}

void ReadView(PyObject* frame, const std::vector<Slot>& slots, size_t max_count,
              std::vector<Variable>& out) {
  static Name f_locals("f_locals");
  const Ref view = Attribute(frame, f_locals);
  if (slots.empty()) return ReadNamespace(view.get(), max_count, out);
  for (int slot = 0; view && slot < std::ssize(slots) && out.size() < max_count; ++slot) {
    PyObject* name = slots[slot].name.get();
    if (Ref value{PyObject_GetItem(view.get(), name)}) {
      out.push_back({Ref::Borrowed(name), std::move(value), slot});
    }
  }
}

}  // namespace

VariableReader::VariableReader(int minor) : minor_(minor) {
  const auto* layout = std::ranges::find(kLayouts, minor, &Layout::minor);
  // A build for tracing references has a larger header on every object.
  const bool usual = BasicSize(reinterpret_cast<PyObject*>(&PyBaseObject_Type)) == 16;
  if (layout == std::end(kLayouts) || !usual) return;
  const auto* frame = reinterpret_cast<PyObject*>(PyEval_GetFrame());
  if (frame == nullptr) return;
  layout_ = layout;
  slots_offset_ = layout->slots >= 0
                      ? layout->slots
                      : BasicSize(reinterpret_cast<PyObject*>(frame->ob_type)) - sizeof(PyObject*);
}

std::vector<Slot> VariableReader::SlotsOf(PyObject* code) const {
  static Name co_flags("co_flags"), co_varnames("co_varnames"), co_cellvars("co_cellvars"),
      co_freevars("co_freevars");
  std::vector<Slot> slots;
  if ((AsInteger(Attribute(code, co_flags).get()).value_or(0) & kOptimized) == 0) return slots;
  const Ref plain = Attribute(code, co_varnames);
  const Ref cells = Attribute(code, co_cellvars);
  const Ref free = Attribute(code, co_freevars);
  if (!plain || !cells || !free) return slots;

  // From 3.11, an argument that is also a cell has one slot. Before, it has one of each.
  const bool merged = minor_ >= 11;
  for (const Ref* names : {&plain, &cells, &free}) {
    for (Py_ssize_t at = 0; at < PyTuple_Size(names->get()); ++at) {
      PyObject* name = PyTuple_GetItem(names->get(), at);
      if (names == &plain) {
        slots.push_back(
            {Ref::Borrowed(name), merged && PySequence_Contains(cells.get(), name) == 1});
      } else if (names == &free || !merged || PySequence_Contains(plain.get(), name) == 0) {
        slots.push_back({Ref::Borrowed(name), true});
      }
    }
  }
  return slots;
}

void VariableReader::Read(PyObject* frame, PyObject* code, const std::vector<Slot>& slots,
                          size_t max_count, std::vector<Variable>& out) const {
  out.clear();
  const void* base = frame;
  if (layout_ != nullptr && layout_->inner >= 0) base = Load<const void*>(frame, layout_->inner);
  // If the code object is not where the layout says, the layout does not fit this interpreter.
  if (layout_ == nullptr || Load<PyObject*>(base, layout_->code) != code) {
    if (minor_ >= kFirstWithLocalsView) ReadView(frame, slots, max_count, out);
    return;
  }
  if (slots.empty()) return ReadNamespace(Load<PyObject*>(base, layout_->locals), max_count, out);
  if (layout_->stack_top >= 0 && Load<int>(base, layout_->stack_top) == 0) return;

  // Every slot is read before anything can run that might move the frame.
  for (int slot = 0; slot < std::ssize(slots) && out.size() < max_count; ++slot) {
    if (PyObject* value = Load<PyObject*>(base, slots_offset_ + slot * sizeof(PyObject*))) {
      out.push_back({Ref::Borrowed(slots[slot].name.get()), Ref::Borrowed(value), slot});
    }
  }
  static Name cell_contents("cell_contents"), name("__name__");
  for (Variable& variable : out) {
    if (!slots[variable.slot].is_cell) continue;
    // An argument is not yet in its cell when the function has not started.
    PyTypeObject* type = Py_TYPE(variable.value.get());
    if ((PyType_GetFlags(type) & Py_TPFLAGS_HEAPTYPE) == 0 &&
        AsString(Attribute(reinterpret_cast<PyObject*>(type), name).get()) == "cell") {
      variable.value = Attribute(variable.value.get(), cell_contents);
    }
  }
  std::erase_if(out, [](const Variable& variable) { return !variable.value; });
}

}  // namespace treefall::python
