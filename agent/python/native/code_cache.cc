#include "agent/python/native/code_cache.h"

#include "agent/python/native/interruptions.h"

namespace treefall::python {
namespace {

constexpr size_t kMostCodes = 4096;
constexpr size_t kMostSourceBytes = size_t{16} << 20;
constexpr size_t kLongestName = 4096;
constexpr const char* kSourceCapsule = "treefall.source";

// treefall.v1.LineTable.Format.
enum TableFormat { kLnotabSigned = 2, kLinetable, kLocations, kPositions };

TableFormat FormatOf(int minor) {
  constexpr int kNewestKnown = 14;
  if (minor <= 10) return minor == 9 ? kLnotabSigned : kLinetable;
  return minor <= kNewestKnown ? kLocations : kPositions;
}

std::string NameFrom(const Ref& text) {
  std::string name;
  AppendText(text.get(), kLongestName, name);
  return name;
}

std::vector<int32_t> PositionsOf(PyObject* code) {
  std::vector<int32_t> positions;
  const Ref each(PyObject_CallMethod(code, "co_positions", nullptr));
  while (const Ref position = each ? Ref(PyIter_Next(each.get())) : Ref()) {
    for (int part = 0; part < 4; ++part) {
      positions.push_back(
          AsInteger(Ref(PySequence_GetItem(position.get(), part)).get()).value_or(-1));
    }
  }
  return positions;
}

std::shared_ptr<agent::Source>* SourceIn(PyObject* capsule) {
  return static_cast<std::shared_ptr<agent::Source>*>(
      PyCapsule_GetPointer(capsule, kSourceCapsule));
}

}  // namespace

PyObject* CodeCache::Wrap(std::shared_ptr<agent::Source> source) {
  auto holder = std::make_unique<std::shared_ptr<agent::Source>>(std::move(source));
  PyObject* capsule =
      PyCapsule_New(holder.get(), kSourceCapsule, [](PyObject* dying) { delete SourceIn(dying); });
  if (capsule != nullptr) std::ignore = holder.release();
  return capsule;
}

std::shared_ptr<PythonCode> CodeCache::Of(PyObject* frame) {
  Ref object(reinterpret_cast<PyObject*>(PyFrame_GetCode(reinterpret_cast<PyFrameObject*>(frame))));
  if (const auto known = codes_.find(object.get()); known != codes_.end()) return known->second;
  if (codes_.size() >= kMostCodes || source_bytes_ >= kMostSourceBytes) Clear();

  static Name f_globals("f_globals");
  const Ref globals = Attribute(frame, f_globals);
  agent::CodeFacts facts = FactsOf(object.get(), globals.get());
  const Ref answer =
      CallHelper(options_.describe.get(), Ref(Py_BuildValue("OO", object.get(), globals.get())));
  if (answer) {
    facts.in_app = PyTuple_GetItem(answer.get(), 0) == Py_True;
    if (PyObject* source = PyTuple_GetItem(answer.get(), 1); source != Py_None) {
      facts.source = *SourceIn(source);
      // Its capsule and these facts hold it. If no other code does, it is new.
      if (facts.source.use_count() == 2) source_bytes_ += facts.source->definition().payload.size();
    }
    facts.source_state = AsInteger(PyTuple_GetItem(answer.get(), 2)).value_or(0);
  }

  auto code = std::make_shared<PythonCode>(std::move(facts));
  if (code->facts().in_app) code->slots = variables_.SlotsOf(object.get());
  for (const Slot& slot : code->slots) {
    std::string name = NameFrom(slot.name);
    const agent::Secrecy secrecy = rules_.names.Match(name);
    code->slot_names.push_back({std::move(name), secrecy});
  }
  code->starts_thread = answer && PyTuple_GetItem(answer.get(), 3) == Py_True;
  code->object = std::move(object);
  // A description that failed, as for want of memory, is tried again next time.
  return answer ? codes_.try_emplace(code->object.get(), code).first->second : code;
}

agent::CodeFacts CodeCache::FactsOf(PyObject* code, PyObject* globals) const {
  static Name co_filename("co_filename"), co_name("co_name"), co_qualname("co_qualname"),
      co_firstlineno("co_firstlineno"), co_lnotab("co_lnotab"), co_linetable("co_linetable"),
      module("__name__");
  const TableFormat format = FormatOf(options_.minor);
  agent::CodeFacts facts{.file = NameFrom(Attribute(code, co_filename)),
                         .function = NameFrom(Attribute(code, co_name)),
                         .qualified_name = NameFrom(Attribute(code, co_qualname)),
                         .module = NameFrom(Item(globals, module)),
                         .omit_columns = !options_.columns,
                         .table_format = format,
                         .first_line = static_cast<int32_t>(
                             AsInteger(Attribute(code, co_firstlineno).get()).value_or(0))};
  if (format == kPositions) {
    facts.positions = PositionsOf(code);
  } else {
    facts.table =
        AsString(Attribute(code, format == kLnotabSigned ? co_lnotab : co_linetable).get());
  }
  return facts;
}

void CodeCache::Clear() {
  // Freeing a code object can run a weak reference's callback, which must find this in order.
  const auto dying = std::exchange(codes_, {});
  source_bytes_ = 0;
  CallHelper(options_.forget.get(), Ref(PyTuple_New(0)));
}

}  // namespace treefall::python
