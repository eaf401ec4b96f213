// Reads Python frames from the memory of a CPython process: those of threads, and suspended ones.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "absl/container/node_hash_map.h"
#include "agent/core/settings.h"
#include "agent/inspect/python_layout.h"
#include "agent/inspect/python_objects.h"
#include "common/in_app/in_app.h"
#include "treefall/v1/code.pb.h"

namespace treefall::inspect {

struct PythonFrame {
  std::shared_ptr<const v1::Code> code;
  uint64_t address = 0;
  int32_t offset = 0;
  // Names and values. The values are not yet truncated, or masked by the patterns of secrets.
  std::vector<std::pair<std::string, std::string>> locals;
};

// The frames that one native call of the bytecode evaluator is running, innermost first.
struct PythonRun {
  std::vector<PythonFrame> frames;
  // An address within that call's native stack frame, or 0 if this Python version keeps none.
  uint64_t anchor = 0;
};

struct PythonThread {
  uint64_t state = 0, interpreter = 0, gil = 0;  // The addresses of CPython's structures.
  uint64_t thread_pointer = 0;
  uint64_t native_id = 0;  // 0 before 3.11.
  bool holds_gil = false;
  std::vector<PythonRun> runs;  // Innermost first.
  uint64_t context = 0;         // The address of its `contextvars.Context`, if it has one.
};

class PythonFrameReader {
 public:
  // The arguments must outlive this object.
  PythonFrameReader(Memory& memory, const PythonLayout& layout, PythonObjects& objects,
                    const agent::Settings& settings, InAppRule& rule)
      : memory_(memory), layout_(layout), objects_(objects), settings_(settings), rule_(rule) {}

  // Reads every thread of every interpreter, with locals. The newest interpreter comes first.
  std::vector<PythonThread> Threads(uint64_t runtime);
  // Whether a list of interpreters, threads or frames was damaged, and so ended early.
  bool is_damaged() const { return is_damaged_; }

  // These read no locals. The first returns the frame of a generator, a coroutine or an async
  // generator, unless it has finished. The second returns a frame object's frame and its callers.
  std::optional<PythonFrame> OfGenerator(uint64_t generator);
  std::vector<PythonFrame> OfFrameObject(uint64_t object);
  // Adds the locals of the application's frames, which are innermost first. Returns their number.
  size_t AddLocals(std::vector<PythonFrame>& frames);

  // The variables that have a value, as names and addresses.
  std::vector<std::pair<std::string_view, uint64_t>> Variables(const PythonFrame& frame);
  // Returns 0 if the frame has no such variable.
  uint64_t Variable(const PythonFrame& frame, std::string_view name);
  uint64_t Globals(const PythonFrame& frame) {
    return memory_.Word(frame.address + layout_.globals);
  }

  // The value stack of a suspended generator's frame, with its top last.
  std::vector<uint64_t> SuspendedStack(const PythonFrame& frame);
  // The slots of any frame's value stack. A running frame does not record its depth, so some of
  // them may point to objects that were freed.
  std::vector<uint64_t> StackSlots(const PythonFrame& frame);
  // The objects of the `with` and `async with` statements whose bodies the frame is in.
  std::vector<uint64_t> ContextManagers(const PythonFrame& frame);
  // Returns the object that a method is bound to, or 0 if `object` is not a bound method.
  uint64_t SelfOf(uint64_t object);

 private:
  struct CachedCode {
    std::shared_ptr<const v1::Code> code;  // Null if the object is not a code object.
    std::optional<std::vector<std::string_view>> names;
    absl::flat_hash_map<uint64_t, uint64_t> handler_depths;  // By instruction.
  };

  struct ModuleNames {
    std::string name, file;  // `__name__` and `__file__`.
  };

  bool Visit(uint64_t address);
  uint64_t Reference(uint64_t address);
  uint64_t CodeAddress(uint64_t frame) { return Reference(frame + layout_.code); }
  std::vector<PythonRun> RunsOf(uint64_t state);
  uint64_t LastFrameIn(uint64_t start, uint64_t end);
  std::optional<PythonFrame> FrameAt(uint64_t frame);
  size_t AddLocals(PythonFrame& frame);
  CachedCode& CodeOf(uint64_t frame);
  v1::Code NamesOf(uint64_t frame, bool may_ask_caller);
  bool MarksEvaluatorCall(uint64_t frame);
  uint64_t CallerOf(uint64_t frame);
  const std::vector<std::string_view>& VariableNames(uint64_t frame);
  uint64_t VariableAt(uint64_t frame, size_t index);
  const ModuleNames& ModuleOf(uint64_t frame);
  uint64_t StackBase(uint64_t frame);
  std::vector<uint64_t> StackOf(uint64_t frame, uint64_t depth);
  uint64_t HandlerDepth(const PythonFrame& frame);

  Memory& memory_;
  const PythonLayout& layout_;
  PythonObjects& objects_;
  const agent::Settings& settings_;
  InAppRule& rule_;
  absl::flat_hash_set<uint64_t> seen_;
  absl::node_hash_map<uint64_t, CachedCode> codes_;
  absl::node_hash_map<uint64_t, ModuleNames> modules_;  // By the address of their globals.
  size_t thread_locals_ = 0;
  bool is_damaged_ = false;
};

}  // namespace treefall::inspect
