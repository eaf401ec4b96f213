#include "agent/inspect/native_state.h"

#include <algorithm>
#include <csignal>

#include "agent/inspect/variables/instructions.h"
#include "agent/inspect/variables/location.h"
#include "agent/inspect/variables/null_pointer.h"
#include "agent/inspect/variables/scopes.h"
#include "agent/inspect/variables/type_definitions.h"
#include "agent/inspect/variables/value_printer.h"
#include "analysis/symbols/names.h"

namespace treefall::inspect {
namespace {

constexpr size_t kNativeFramesWithLocals = 100;  // Counted from a thread's innermost frame.
constexpr size_t kMaxNativeLocalsPerReport = 20'000;

std::string RegisterBytes(const NativeFrame& frame, uint64_t number) {
  if (const std::optional<uint64_t> word = frame.Register(number))
    return {reinterpret_cast<const char*>(&*word), sizeof *word};
  if (!frame.registers) return "";
  const auto& vectors = frame.registers->values.vectors;
  const uint64_t index = number - Registers::kFirstVector;
  if (!vectors || index >= vectors->size()) return "";
  return {(*vectors)[index].begin(), (*vectors)[index].end()};
}

// Returns the stack's first frame, or nothing if its function has no debug information.
std::optional<variables::Frame> DebugFrameOf(NativeStack stack,
                                             const variables::MemoryReader& memory,
                                             Modules& modules, variables::TypeDefinitions& types) {
  Module* module = stack.empty() ? nullptr : modules.At(stack[0].instruction());
  if (module == nullptr) return std::nullopt;
  const NativeFrame& native = stack[0];
  variables::Frame frame{native.pc, native.is_return, module->bias, native.cfa};
  for (const Dwarf_Die& scope : modules.SymbolsOf(*module).ScopesAt(frame.file_address())) {
    frame.scopes.emplace_back(scope, &types);
  }
  if (frame.scopes.empty()) return std::nullopt;
  frame.memory = memory;
  frame.read_register = [&native](uint64_t number) { return RegisterBytes(native, number); };
  frame.caller = [&, stack] { return DebugFrameOf(stack.subspan(1), memory, modules, types); };
  return frame;
}

// The functions of a runtime get none, even where they are inlined into the application's.
std::vector<std::vector<variables::Variable>> ApplicationVariables(const variables::Frame& frame,
                                                                   const Symbols& symbols) {
  const std::vector<SourceLocation> places = symbols.At(frame.file_address());
  std::vector<int> lines(places.size());
  std::ranges::transform(places, lines.begin(), &SourceLocation::line);
  auto functions = variables::VariablesOf(frame, lines);
  functions.resize(places.size());
  for (size_t i = 0; i < places.size(); ++i) {
    if (IsRuntimeFunction(places[i].function, places[i].file)) functions[i].clear();
  }
  return functions;
}

}  // namespace

std::vector<NativeStack> FramesWithLocals(NativeStack stack, Modules& modules, InAppRule& rule) {
  std::vector<NativeStack> frames;
  const Module* last = nullptr;
  bool is_in_app = false;
  for (size_t at = 0; at < std::min(stack.size(), kNativeFramesWithLocals); ++at) {
    Module* module = modules.At(stack[at].instruction());
    if (std::exchange(last, module) != module)
      is_in_app =
          module != nullptr && rule.IsBinaryInApp(module->first.path, module->is_executable);
    if (module == nullptr || !is_in_app) continue;
    module->needs_variables = true;
    frames.push_back(stack.subspan(at));
  }
  return frames;
}

NativeLocals ReadNativeLocals(const std::vector<NativeStack>& frames,
                              const variables::MemoryReader& memory, Modules& modules,
                              agent::TextRules& rules) {
  NativeLocals locals;
  variables::TypeDefinitions types;
  // A name is not worth loading the symbols of another module.
  const auto function_at = [&](uint64_t address) {
    const Module* module = modules.At(address);
    return module && module->symbols ? module->symbols->At(address - module->bias)[0].function : "";
  };
  variables::ValuePrinter printer(memory, function_at, rules);
  std::map<uint64_t, std::vector<std::vector<variables::Variable>>> by_address;
  size_t count = 0;
  for (const NativeStack stack : frames) {
    if (count >= kMaxNativeLocalsPerReport) break;
    const std::optional<variables::Frame> frame = DebugFrameOf(stack, memory, modules, types);
    if (!frame) continue;
    const auto [functions, is_new] = by_address.try_emplace(stack[0].instruction());
    if (is_new) {
      functions->second =
          ApplicationVariables(*frame, modules.SymbolsOf(*modules.At(functions->first)));
    }
    for (const std::vector<variables::Variable>& function : functions->second) {
      auto& shown = locals[stack.data()].emplace_back();
      for (const auto& [name, die] : function) {
        shown.emplace_back(name, printer.Show(name, variables::Locate(die, *frame)));
      }
      count += shown.size();
    }
  }
  return locals;
}

v1::CpuState ReadCpuState(NativeStack stack, const v1::Signal& signal,
                          const variables::MemoryReader& memory, Modules& modules) {
  v1::CpuState cpu;
  if (stack.empty() || !stack[0].registers) return cpu;
  const auto add = [&](const char* name, uint64_t value) {
    v1::CpuState::Register& added = *cpu.add_registers();
    added.set_name(name);
    added.set_value(value);
  };
  const FrameRegisters& registers = *stack[0].registers;
  for (const unsigned number : Registers::kDisplayOrder) {
    if (const auto value = stack[0].Register(number)) add(Registers::kNames[number], *value);
  }
  if (registers.known.all()) add(Registers::kFlagsName, registers.values.flags);
  const uint64_t pc = stack[0].pc;
  cpu.set_instruction(variables::Disassemble(memory(pc, variables::kMaxInstructionBytes), pc));

  if (signal.number() != SIGSEGV || !signal.has_fault_address()) return cpu;
  variables::TypeDefinitions types;
  // After a call through a null pointer, it is the caller that has the pointer.
  if (const auto frame = DebugFrameOf(stack.subspan(pc == 0 ? 1 : 0), memory, modules, types))
    cpu.set_null_pointer(variables::NullPointerIn(*frame, signal.fault_address()));
  return cpu;
}

}  // namespace treefall::inspect
