#include "agent/python/native/descriptions.h"

namespace treefall::python {
namespace {

constexpr const char* kSourceCapsule = "treefall.source";
constexpr size_t kMaxDescriptionBytes = 4096;

enum Part { kInApp, kSource, kState, kStartsThread, kOmitColumns, kLineage, kInstructions };

std::shared_ptr<agent::Source>* SourceIn(PyObject* capsule) {
  return static_cast<std::shared_ptr<agent::Source>*>(
      PyCapsule_GetPointer(capsule, kSourceCapsule));
}

std::string NameAt(PyObject* tuple, Py_ssize_t at) {
  std::string name;
  AppendText(PyTuple_GetItem(tuple, at), kMaxDescriptionBytes, name);
  return name;
}

std::optional<int64_t> NumberAt(PyObject* tuple, Py_ssize_t at) {
  return AsInteger(PyTuple_GetItem(tuple, at));
}

agent::Ancestor AncestorFrom(PyObject* tuple) {
  return {.path = NameAt(tuple, 0),
          .text = UnwrapSource(PyTuple_GetItem(tuple, 1)),
          .source_map = UnwrapSource(PyTuple_GetItem(tuple, 2)),
          .made_from = static_cast<uint32_t>(NumberAt(tuple, 3).value_or(0))};
}

agent::Instruction InstructionFrom(PyObject* tuple) {
  agent::Instruction instruction{
      .offset = static_cast<uint32_t>(NumberAt(tuple, 0).value_or(0)),
      .operation = NameAt(tuple, 1),
      .argument = static_cast<uint32_t>(NumberAt(tuple, 2).value_or(0)),
      .stack_effect = static_cast<int32_t>(NumberAt(tuple, 4).value_or(0)),
      .jump_target = NumberAt(tuple, 5)};
  PyObject* names = PyTuple_GetItem(tuple, 3);
  for (Py_ssize_t at = 0; at < PyTuple_Size(names); ++at) {
    instruction.names.push_back(NameAt(names, at));
  }
  return instruction;
}

template <typename T>
std::vector<T> ListOf(PyObject* tuple, T (*read)(PyObject*)) {
  std::vector<T> list(PyTuple_Size(tuple));
  for (Py_ssize_t at = 0; at < std::ssize(list); ++at) list[at] = read(PyTuple_GetItem(tuple, at));
  return list;
}

}  // namespace

PyObject* WrapSource(std::shared_ptr<agent::Source> source) {
  auto holder = std::make_unique<std::shared_ptr<agent::Source>>(std::move(source));
  PyObject* capsule =
      PyCapsule_New(holder.get(), kSourceCapsule, [](PyObject* dying) { delete SourceIn(dying); });
  if (capsule != nullptr) std::ignore = holder.release();
  return capsule;
}

std::shared_ptr<agent::Source> UnwrapSource(PyObject* capsule) {
  return PyCapsule_IsValid(capsule, kSourceCapsule) != 0 ? *SourceIn(capsule) : nullptr;
}

bool ReadDescription(PyObject* description, agent::CodeFacts& facts) {
  const auto part = [&](Part at) { return PyTuple_GetItem(description, at); };
  facts.in_app = part(kInApp) == Py_True;
  facts.source = UnwrapSource(part(kSource));
  facts.source_state = AsInteger(part(kState)).value_or(0);
  facts.omit_columns |= part(kOmitColumns) == Py_True;
  facts.lineage = ListOf(part(kLineage), AncestorFrom);
  facts.instructions = agent::EncodeInstructions(ListOf(part(kInstructions), InstructionFrom));
  return part(kStartsThread) == Py_True;
}

}  // namespace treefall::python
