#include "agent/inspect/python_frames.h"

#include <algorithm>
#include <ranges>

#include "common/in_app/in_app_v1.h"

namespace treefall::inspect {
namespace {

constexpr size_t kMaxPythonThreads = 100'000;
constexpr size_t kMaxSuspendedFrames = 10'000;  // For one greenlet.
constexpr size_t kMaxPythonFrames = 2'000'000;  // For all threads together.
constexpr size_t kFramesWithLocals = 100;       // Counted from the innermost frame.
constexpr size_t kMaxThreadLocals = 20'000;     // For all threads together.
constexpr size_t kMaxLocalsPerFrame = 100;
constexpr uint64_t kMaxStackSlots = 256;
constexpr size_t kMaxExceptionTableBytes = size_t{64} << 10;
constexpr size_t kMaxNameChars = 4096;
constexpr size_t kMaxLineTableBytes = size_t{16} << 20;
constexpr uint64_t kMaxFrameBlockBytes = uint64_t{1} << 20;

constexpr uint64_t kGilHolder = 8, kGilLocked = 16, kCellContent = 16, kCodeUnits = 16;
// From 3.12, a frame whose owner is at least this value marks a call of the evaluator.
constexpr int kOwnedByCStack = 3;
// Offsets in a code object before 3.11.
constexpr uint64_t kCellNames = 88, kFreeNames = 80, kCodeFlags = 36;
constexpr int32_t kNestedFlag = 0x10;
// Offsets in a frame before 3.11. It has a stack of blocks, each of three ints.
constexpr uint64_t kValueStack = 64, kBlockBytes = 12, kBlockDepth = 8;
constexpr int32_t kMaxBlocks = 20;
// Offsets from 3.11: in a frame, in a frame object, and in a code object.
constexpr uint64_t kStackTop = 64, kFrameOfObject = 24, kExceptionTable = 40;
// From 3.11 a generator contains its frame, after a state that is negative while it is suspended,
// and positive once it has finished.
constexpr uint64_t kStateBeforeFrame = 5;
constexpr int kOwnedByGenerator = 1;
constexpr uint64_t kTupleSize = 16, kMethodSelf = 24;

// Masks every local of a function that has Django's `sensitive_variables`, and of all that it
// calls. `is_marked` says whether the caller of these frames is such a function.
void MaskMarkedLocals(std::vector<PythonFrame>& frames, bool& is_marked) {
  for (PythonFrame& frame : frames | std::views::reverse) {
    is_marked |= frame.code->function() == "sensitive_variables_wrapper";
    if (!is_marked) continue;
    for (auto& local : frame.locals) local.second = kMasked;
  }
}

// Removes a number from the start of an exception table. Each byte has six bits of the number, high
// bits first, and a bit that says whether more follow.
uint64_t TakeTableNumber(std::string_view& table) {
  uint64_t number = 0;
  for (bool has_more = true; has_more && !table.empty(); table.remove_prefix(1)) {
    number = number << 6 | (table[0] & 63);
    has_more = (table[0] & 64) != 0;
  }
  return number;
}

uint64_t DepthInExceptionTable(std::string_view table, uint64_t instruction) {
  while (!table.empty()) {
    const uint64_t start = TakeTableNumber(table), size = TakeTableNumber(table);
    TakeTableNumber(table);  // The handler's offset.
    const uint64_t depth = TakeTableNumber(table) >> 1;
    if (start <= instruction && instruction - start < size) return depth;
  }
  return 0;
}

}  // namespace

std::vector<PythonThread> PythonFrameReader::Threads(uint64_t runtime) {
  std::vector<PythonThread> threads;
  for (uint64_t interpreter = memory_.Word(runtime + layout_.interpreters); Visit(interpreter);
       interpreter = memory_.Word(interpreter + layout_.next_interpreter)) {
    const uint64_t gil = layout_.runtime_gil != 0
                             ? runtime + layout_.runtime_gil
                             : memory_.Word(interpreter + layout_.interpreter_gil);
    const bool is_locked = memory_.Read<int32_t>(gil + kGilLocked) == 1;
    for (uint64_t state = memory_.Word(interpreter + layout_.threads);
         threads.size() < kMaxPythonThreads && Visit(state);
         state = memory_.Word(state + layout_.next_thread)) {
      threads.push_back({state, interpreter, gil, memory_.Word(state + layout_.thread_id),
                         layout_.native_id != 0 ? memory_.Word(state + layout_.native_id) : 0,
                         is_locked && memory_.Word(gil + kGilHolder) == state, RunsOf(state),
                         memory_.Word(state + layout_.context)});
    }
  }
  return threads;
}

// Whether a list can continue at `address`: it is readable, not null, and not yet visited.
bool PythonFrameReader::Visit(uint64_t address) {
  if (address == 0) return false;
  const bool is_new = memory_.Read<uint64_t>(address) && seen_.size() < kMaxPythonFrames &&
                      seen_.insert(address).second;
  is_damaged_ |= !is_new;
  return is_new;
}

// From 3.14 the low bits of a reference are tags.
uint64_t PythonFrameReader::Reference(uint64_t address) {
  const uint64_t bits = memory_.Word(address);
  return (bits & 3) == 3 ? 0 : bits & ~uint64_t{3};
}

std::vector<PythonRun> PythonFrameReader::RunsOf(uint64_t state) {
  uint64_t record = layout_.record != 0 ? memory_.Word(state + layout_.record) : 0;
  const bool record_has_frame = layout_.minor == 11 || layout_.minor == 12;
  std::vector<PythonRun> runs(1);
  size_t count = 0;
  const uint64_t block = layout_.frame_block != 0 ? memory_.Word(state + layout_.frame_block) : 0;
  uint64_t unread = block != 0 ? memory_.Word(state + layout_.frame_block + 8) : 0;
  for (uint64_t frame = memory_.Word((record_has_frame ? record : state) + layout_.frame);;
       frame = memory_.Word(frame + layout_.previous)) {
    const bool is_new = Visit(frame);
    if (is_new && MarksEvaluatorCall(frame)) {
      runs.back().anchor = frame;
      runs.emplace_back();
      continue;
    }
    if (!is_new || CodeOf(frame).code == nullptr) {
      is_damaged_ |= is_new;
      // The list passes through the native stack, which a buffer overflow may have destroyed.
      frame = frame != 0 || count == 0 ? LastFrameIn(block, unread) : 0;
      if (!Visit(frame)) break;
      is_damaged_ = true;
      record = 0;
    }
    if (frame > block && frame < unread) unread = frame;
    if (std::optional<PythonFrame> read = FrameAt(frame)) {
      if (++count <= kFramesWithLocals && thread_locals_ < kMaxThreadLocals) {
        thread_locals_ += AddLocals(*read);
      }
      runs.back().frames.push_back(*std::move(read));
    }
    if (layout_.minor <= 10 ||
        (layout_.is_entry != 0 && memory_.Read<int8_t>(frame + layout_.is_entry) != 0)) {
      runs.back().anchor = record;
      if (record != 0) record = memory_.Word(record + layout_.previous_record);
      runs.emplace_back();
    }
  }
  std::erase_if(runs, [](const PythonRun& run) { return run.frames.empty(); });
  bool is_marked = false;
  for (PythonRun& run : runs | std::views::reverse) MaskMarkedLocals(run.frames, is_marked);
  return runs;
}

// Scans a block of frames backwards for the last one, or returns 0. A frame is recognised by a
// pointer to a code object together with an instruction pointer inside that code.
uint64_t PythonFrameReader::LastFrameIn(uint64_t start, uint64_t end) {
  if (end <= start || end - start > kMaxFrameBlockBytes) return 0;
  for (uint64_t frame = end - layout_.variables; frame > start; frame -= 8) {
    const uint64_t code = CodeAddress(frame);
    const uint64_t offset =
        memory_.Word(frame + layout_.instruction) + 2 - (code + layout_.bytecode);
    if (offset <= 2 * memory_.Word(code + kCodeUnits) && objects_.BuiltinType(code) == "code") {
      return frame;
    }
  }
  return 0;
}

std::optional<PythonFrame> PythonFrameReader::FrameAt(uint64_t frame) {
  PythonFrame read{CodeOf(frame).code, frame};
  // Skips the shim frame that CPython puts under `__init__`, whose file name is "__init__".
  if (read.code == nullptr || read.code->file() == "__init__") return std::nullopt;
  if (layout_.minor <= 10) {
    const int64_t index = memory_.Read<int32_t>(frame + layout_.instruction).value_or(-1);
    read.offset = static_cast<int32_t>(index * (layout_.minor == 10 ? 2 : 1));
  } else {
    read.offset = static_cast<int32_t>(memory_.Word(frame + layout_.instruction) -
                                       (CodeAddress(frame) + layout_.bytecode));
  }
  return read;
}

std::optional<PythonFrame> PythonFrameReader::OfGenerator(uint64_t generator) {
  const std::string_view type = objects_.BuiltinType(generator);
  if (type != "coroutine" && type != "generator" && type != "async_generator") return std::nullopt;
  if (layout_.minor <= 10) return FrameAt(memory_.Word(generator + 16));
  const uint64_t frame = generator + (layout_.minor == 11 ? 80 : 72);
  if (memory_.Read<int8_t>(frame - kStateBeforeFrame) > 0) return std::nullopt;
  return FrameAt(frame);
}

std::vector<PythonFrame> PythonFrameReader::OfFrameObject(uint64_t object) {
  std::vector<PythonFrame> frames;
  for (uint64_t frame = layout_.minor <= 10 ? object : memory_.Word(object + kFrameOfObject);
       frames.size() < kMaxSuspendedFrames && Visit(frame); frame = CallerOf(frame)) {
    if (std::optional<PythonFrame> read = FrameAt(frame)) frames.push_back(*std::move(read));
  }
  return frames;
}

size_t PythonFrameReader::AddLocals(PythonFrame& frame) {
  if (!settings_.locals || !frame.code->in_app()) return 0;
  for (const auto& [name, value] : Variables(frame)) {
    frame.locals.emplace_back(name, objects_.Show(name, value));
  }
  return frame.locals.size();
}

size_t PythonFrameReader::AddLocals(std::vector<PythonFrame>& frames) {
  size_t count = 0;
  for (PythonFrame& frame : frames | std::views::take(kFramesWithLocals)) count += AddLocals(frame);
  bool is_marked = false;
  MaskMarkedLocals(frames, is_marked);
  return count;
}

PythonFrameReader::CachedCode& PythonFrameReader::CodeOf(uint64_t frame) {
  const uint64_t address = CodeAddress(frame);
  const auto [found, is_new] = codes_.try_emplace(address);
  CachedCode& known = found->second;
  if (!is_new || objects_.BuiltinType(address) != "code") return known;
  auto code = std::make_shared<v1::Code>(NamesOf(frame, true));
  const bool v1_in_app = IsPythonFileInAppV1(settings_.in_app, code->file(), code->module());
  if (v1_in_app != code->in_app()) code->set_v1_in_app(v1_in_app);
  v1::LineTable& lines = *code->mutable_lines();
  lines.set_format(layout_.minor == 9    ? v1::LineTable::FORMAT_LNOTAB_SIGNED
                   : layout_.minor == 10 ? v1::LineTable::FORMAT_LINETABLE
                                         : v1::LineTable::FORMAT_LOCATIONS);
  lines.set_first_line(memory_.Read<int32_t>(address + layout_.first_line).value_or(0));
  lines.set_table(
      objects_.Bytes(memory_.Word(address + layout_.line_table), kMaxLineTableBytes).value_or(""));
  known.code = std::move(code);
  return known;
}

// Returns the names of a frame's code, and whether it is in-app.
v1::Code PythonFrameReader::NamesOf(uint64_t frame, bool may_ask_caller) {
  const uint64_t address = CodeAddress(frame);
  const auto text = [&](uint64_t field) {
    return objects_.String(memory_.Word(address + field), kMaxNameChars).value_or("");
  };
  v1::Code code;
  code.set_file(text(layout_.file));
  code.set_function(text(layout_.name));
  if (layout_.qualified_name != 0) code.set_qualified_name(text(layout_.qualified_name));
  const ModuleNames& globals = ModuleOf(frame);
  code.set_module(globals.name);
  PythonFile file{code.file(), code.module(), globals.file, code.function(), code.qualified_name()};
  file.is_nested = layout_.minor <= 10 &&
                   (memory_.Read<int32_t>(address + kCodeFlags).value_or(0) & kNestedFlag) != 0;
  if (const uint64_t caller = may_ask_caller && file.IsEvaluatedString() ? CallerOf(frame) : 0) {
    file.caller_in_app = NamesOf(caller, false).in_app();
  }
  code.set_in_app(rule_.IsInApp(file));
  return code;
}

bool PythonFrameReader::MarksEvaluatorCall(uint64_t frame) {
  return layout_.owner != 0 && memory_.Read<int8_t>(frame + layout_.owner) >= kOwnedByCStack;
}

uint64_t PythonFrameReader::CallerOf(uint64_t frame) {
  const uint64_t previous = memory_.Word(frame + layout_.previous);
  return MarksEvaluatorCall(previous) ? memory_.Word(previous + layout_.previous) : previous;
}

const PythonFrameReader::ModuleNames& PythonFrameReader::ModuleOf(uint64_t frame) {
  const auto [known, is_new] = modules_.try_emplace(memory_.Word(frame + layout_.globals));
  if (!is_new) return known->second;
  // An imported module's own names come first. Only `__main__` adds its file later.
  constexpr size_t kEntriesWithName = 8, kEntriesWithFile = 16;
  size_t index = 0;
  for (const auto& [key, value] : objects_.Entries(known->first, kEntriesWithFile)) {
    const std::optional<std::string> name = objects_.String(key, 16);
    if (index++ < kEntriesWithName && name == "__name__") {
      known->second.name = objects_.String(value, kMaxNameChars).value_or("");
    } else if (name == "__file__") {
      known->second.file = objects_.String(value, kMaxNameChars).value_or("");
    }
  }
  return known->second;
}

const std::vector<std::string_view>& PythonFrameReader::VariableNames(uint64_t frame) {
  auto& names = CodeOf(frame).names;
  if (names) return *names;
  names.emplace();
  const auto add = [&](uint64_t field) {
    for (const uint64_t name : objects_.Items(memory_.Word(CodeAddress(frame) + field),
                                              kMaxLocalsPerFrame - names->size())) {
      names->push_back(objects_.Name(name));
    }
  };
  add(layout_.names);
  if (layout_.minor <= 10) {
    for (const uint64_t more : {kCellNames, kFreeNames}) add(more);
  }
  return *names;
}

uint64_t PythonFrameReader::VariableAt(uint64_t frame, size_t index) {
  const uint64_t value = Reference(frame + layout_.variables + 8 * index);
  const bool is_cell = value != 0 && objects_.BuiltinType(value) == "cell";
  return is_cell ? memory_.Word(value + kCellContent) : value;
}

std::vector<std::pair<std::string_view, uint64_t>> PythonFrameReader::Variables(
    const PythonFrame& frame) {
  const std::vector<std::string_view>& names = VariableNames(frame.address);
  std::vector<std::pair<std::string_view, uint64_t>> variables;
  for (size_t i = 0; i < names.size(); ++i) {
    if (names[i].empty() || names[i].starts_with('.')) continue;
    if (const uint64_t value = VariableAt(frame.address, i))
      variables.emplace_back(names[i], value);
  }
  return variables;
}

uint64_t PythonFrameReader::Variable(const PythonFrame& frame, std::string_view name) {
  const std::vector<std::string_view>& names = VariableNames(frame.address);
  // Before 3.11 an argument that is also a cell is listed twice, and only the cell has a value.
  for (size_t i = names.size(); i-- > 0;) {
    if (names[i] == name) return VariableAt(frame.address, i);
  }
  return 0;
}

uint64_t PythonFrameReader::StackBase(uint64_t frame) {
  if (layout_.minor <= 10) return memory_.Word(frame + kValueStack);
  const uint64_t names = memory_.Word(CodeAddress(frame) + layout_.names);
  return frame + layout_.variables + 8 * memory_.Word(names + kTupleSize);
}

// Returns the lowest `depth` slots, or nothing if there is no such depth.
std::vector<uint64_t> PythonFrameReader::StackOf(uint64_t frame, uint64_t depth) {
  if (depth == 0 || depth > kMaxStackSlots) return {};
  const uint64_t base = StackBase(frame);
  std::vector<uint64_t> slots(depth);
  for (size_t i = 0; i < depth; ++i) slots[i] = Reference(base + 8 * i);
  return slots;
}

std::vector<uint64_t> PythonFrameReader::SuspendedStack(const PythonFrame& frame) {
  const uint64_t at = frame.address;
  if (layout_.minor == 10) return StackOf(at, memory_.Read<uint32_t>(at + 80).value_or(0));
  const uint64_t top = layout_.minor == 9 ? memory_.Word(at + 72)
                       : layout_.minor >= 14
                           ? memory_.Word(at + kStackTop)
                           : at + layout_.variables +
                                 uint64_t{8} * memory_.Read<uint32_t>(at + kStackTop).value_or(0);
  return StackOf(at, (top - StackBase(at)) / 8);
}

std::vector<uint64_t> PythonFrameReader::StackSlots(const PythonFrame& frame) {
  const uint64_t field = layout_.minor <= 10 ? 32 : layout_.minor == 11 ? 68 : 64;  // co_stacksize.
  const uint64_t size = memory_.Read<uint32_t>(CodeAddress(frame.address) + field).value_or(0);
  return StackOf(frame.address, std::min(size, kMaxStackSlots));
}

// Returns the depth to which an exception would cut the value stack. The slots below it are in use.
uint64_t PythonFrameReader::HandlerDepth(const PythonFrame& frame) {
  if (layout_.minor <= 10) {
    const uint64_t count_field = frame.address + layout_.instruction + 8, blocks = count_field + 8;
    const int32_t count = memory_.Read<int32_t>(count_field).value_or(0);
    if (count <= 0 || count > kMaxBlocks) return 0;
    return memory_.Read<uint32_t>(blocks + kBlockBytes * (count - 1) + kBlockDepth).value_or(0);
  }
  // 3.12 suspends a generator at the yield, whose own handler covers an unfinished `__aenter__`
  // too.
  const bool is_at_yield =
      layout_.minor == 12 &&
      memory_.Read<int8_t>(frame.address + layout_.owner) == kOwnedByGenerator &&
      memory_.Read<int8_t>(frame.address - kStateBeforeFrame) < 0;
  const uint64_t instruction = static_cast<uint64_t>(frame.offset / 2) + (is_at_yield ? 1 : 0);
  const auto [known, is_new] = CodeOf(frame.address).handler_depths.try_emplace(instruction);
  if (is_new) {
    const uint64_t table = memory_.Word(CodeAddress(frame.address) + kExceptionTable);
    known->second = DepthInExceptionTable(
        objects_.Bytes(table, kMaxExceptionTableBytes).value_or(""), instruction);
  }
  return known->second;
}

std::vector<uint64_t> PythonFrameReader::ContextManagers(const PythonFrame& frame) {
  std::vector<uint64_t> managers;
  const std::vector<uint64_t> stack = StackOf(frame.address, HandlerDepth(frame));
  // A `with` statement keeps the bound `__exit__`. From 3.14 it keeps the function and the object.
  for (size_t i = 0; i < stack.size(); ++i) {
    const std::string_view type = objects_.BuiltinType(stack[i]);
    if (const uint64_t self = SelfOf(stack[i])) {
      managers.push_back(self);
    } else if (layout_.minor >= 14 && i + 1 < stack.size() &&
               (type == "function" || type == "method_descriptor")) {
      managers.push_back(stack[++i]);
    }
  }
  return managers;
}

uint64_t PythonFrameReader::SelfOf(uint64_t object) {
  const std::string_view type = objects_.BuiltinType(object);
  const bool is_bound =
      type == "method" || type == "builtin_function_or_method" || type == "builtin_method";
  return is_bound ? memory_.Word(object + kMethodSelf) : 0;
}

}  // namespace treefall::inspect
