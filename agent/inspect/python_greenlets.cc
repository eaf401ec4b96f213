#include "agent/inspect/python_greenlets.h"

#include <array>
#include <bit>

#include "absl/strings/str_cat.h"
#include "agent/inspect/python_gevent.h"

namespace treefall::inspect {
namespace {

constexpr size_t kMaxTrackedObjects = 20'000'000;
// The heads of the collector's three generations, and of the objects that gc.freeze() moved. The
// last is at one of two offsets, depending on the version.
constexpr uint64_t kGenerationHeads[] = {24, 48, 72, 96, 104};
constexpr uint64_t kListNodeBytes = 16, kListFlags = 3;

// From greenlet 2, the object points to a C++ object. That has the bounds of the greenlet's part of
// the native stack, and then its innermost frame, at an offset that depends on both versions.
constexpr uint64_t kGreenletState = 32, kGreenletStateBytes = 192;
constexpr uint64_t kStackStartBeforeFrame = 48, kStackStopBeforeFrame = 40;

// Many programs import greenlet through a library and never use it. Its count of threads that have
// used it shows that, unless the module is stripped.
bool IsGreenletUnused(const PythonReader& python) {
  bool is_unused = false;
  for (Module& module : python.modules.all()) {
    if (!module.name().starts_with("_greenlet.")) continue;
    const uint64_t count = python.modules.Find(module, "_ZL22G_TOTAL_MAIN_GREENLETS");
    if (count == 0 || python.Word(count) != 0) return false;
    is_unused = true;
  }
  return is_unused;
}

struct GreenletObjects {
  std::vector<uint64_t> greenlets;
  std::vector<uint64_t> awaitable;  // gevent's events, queues and the like, and its greenlets.
};

// Nothing lists greenlets, so this searches all the objects that the garbage collector tracks.
GreenletObjects FindGreenlets(const PythonReader& python, uint64_t interpreter) {
  struct Class {
    bool is_greenlet = false, is_awaitable = false;
  };
  GreenletObjects found;
  absl::flat_hash_map<uint64_t, Class> classes;  // By the address of a type.
  size_t count = 0;
  for (const uint64_t offset : kGenerationHeads) {
    const uint64_t head = interpreter + python.layout().collector + offset;
    uint64_t node = python.Word(head) & ~kListFlags;
    if (offset > 72 && (python.Word(node + 8) & ~kListFlags) != head) continue;
    // Damaged memory may form a cycle that lacks the head. It returns to the checkpoint.
    for (uint64_t checkpoint = 0, step = 1; node != head && node != checkpoint; ++step) {
      const auto words = python.target.memory.Read<std::array<uint64_t, 4>>(node);
      if (!words || ++count > kMaxTrackedObjects) break;
      if (std::has_single_bit(step)) checkpoint = node;
      const auto [next, previous, references, type] = *words;
      const auto [known, is_new] = classes.try_emplace(type);
      const uint64_t object = node + kListNodeBytes;
      if (is_new) {
        known->second = {python.objects.IsA(object, "greenlet.greenlet"),
                         !GeventKindOf(python.objects, object).empty()};
      }
      if (known->second.is_greenlet) found.greenlets.push_back(object);
      if (known->second.is_awaitable) found.awaitable.push_back(object);
      node = next & ~kListFlags;
    }
    if (node == head) continue;
    python.target.gaps.emplace_back(
        "the interpreter's list of objects is damaged or too long, so greenlets may be missing");
    break;
  }
  return found;
}

// Returns the address of the pointer to the greenlet's innermost frame, or 0 if it has no frame.
// `known_offset` saves the search for all greenlets but the first.
uint64_t TopFrameField(const PythonReader& python, uint64_t greenlet, uint64_t& known_offset) {
  const uint64_t state = python.Word(greenlet + kGreenletState);
  const uint64_t end = known_offset != 0 ? known_offset + 8 : kGreenletStateBytes;
  for (uint64_t offset = known_offset; offset < end; offset += 8) {
    if (python.objects.BuiltinType(python.Word(state + offset)) != "frame") continue;
    known_offset = offset;
    return state + offset;
  }
  return 0;
}

// `indexes` has each greenlet's index in `tasks`. A wait that the frames showed is kept, because it
// is for the outer object, such as a patched threading.Event.
void AddGeventWaits(const PythonReader& python, uint64_t object,
                    const absl::flat_hash_map<uint64_t, uint32_t>& indexes, PythonWaits& waits,
                    std::vector<PythonTask>& tasks) {
  const auto awaited = indexes.find(object);
  for (const uint64_t greenlet : GeventWaiters(python, object)) {
    const auto index = indexes.find(greenlet);
    if (index == indexes.end() || greenlet == object) continue;
    PythonTask& read = tasks[index->second];
    if (read.task.has_waits_for()) continue;
    if (awaited != indexes.end()) {
      read.task.add_awaits(awaited->second);
      continue;
    }
    v1::Wait& wait = *read.task.mutable_waits_for();
    wait.set_kind(std::string(GeventKindOf(python.objects, object)));
    wait.set_address(object);
    wait.set_name(waits.NameOf(object, read.frames));
  }
}

}  // namespace

void ReadGreenlets(const PythonReader& python, const ImportedModules& imported,
                   uint64_t interpreter, const absl::flat_hash_map<uint64_t, std::string>& names,
                   PythonWaits& waits, std::vector<PythonTask>& tasks) {
  if (imported.Global("greenlet", "greenlet") == 0 || IsGreenletUnused(python)) return;
  absl::flat_hash_map<const Mapping*, pid_t> by_stack;
  for (const ThreadState& thread : python.target.threads) {
    if (thread.registers) by_stack[MappingAt(python.target, thread.registers->sp())] = thread.id;
  }
  by_stack.erase(nullptr);
  uint64_t known_offset = 0;
  const GreenletObjects found = FindGreenlets(python, interpreter);
  absl::flat_hash_map<uint64_t, uint32_t> indexes;
  for (const uint64_t greenlet : found.greenlets) {
    const uint64_t field = TopFrameField(python, greenlet, known_offset);
    if (field == 0 || tasks.size() >= kMaxPythonTasks) continue;
    indexes[greenlet] = tasks.size();
    PythonTask& read = tasks.emplace_back();
    read.frames = python.frames.OfFrameObject(python.Word(field));
    v1::Task& task = read.task;
    task.set_kind(v1::Task::KIND_GREENLET);
    if (auto name =
            python.objects.String(python.objects.Field(greenlet, "name"), kMaxTaskNameChars);
        name && !name->empty()) {
      task.set_name(*name);
    } else if (const auto named = names.find(greenlet); named != names.end()) {
      task.set_name(named->second);
    } else {
      const std::string_view type = python.objects.TypeName(greenlet);
      const bool is_main = python.Word(field - kStackStopBeforeFrame) == ~uint64_t{0};
      task.set_name(absl::StrCat(is_main ? "main " : "",
                                 std::string(type.substr(type.rfind('.') + 1)), " at 0x",
                                 absl::Hex(greenlet)));
    }
    const auto thread =
        by_stack.find(MappingAt(python.target, python.Word(field - kStackStartBeforeFrame)));
    if (thread != by_stack.end()) task.set_thread(thread->second);
    if (auto wait = waits.InMethod(read.frames)) *task.mutable_waits_for() = *std::move(wait);
  }
  for (const uint64_t object : found.awaitable)
    AddGeventWaits(python, object, indexes, waits, tasks);
}

}  // namespace treefall::inspect
