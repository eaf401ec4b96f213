#include "analysis/remap/bytecode/control_flow.h"

#include <algorithm>
#include <array>
#include <string>
#include <string_view>

namespace treefall {
namespace {

constexpr auto kNeverFallThrough = std::to_array<std::string_view>(
    {"JUMP_ABSOLUTE", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT", "JUMP_FORWARD",
     "RAISE_VARARGS", "RERAISE", "RETURN_CONST", "RETURN_VALUE"});
constexpr auto kCalls =
    std::to_array<std::string_view>({"CALL", "CALL_FUNCTION", "CALL_FUNCTION_EX",
                                     "CALL_FUNCTION_KW", "CALL_KW", "CALL_METHOD", "PRECALL"});

// Among the arguments, these can bring the stack down to the callee for a moment.
bool OnlyPops(const v1::Instruction& instruction) {
  const std::string& operation = instruction.operation();
  return instruction.has_jump_target() || operation == "POP_TOP" || operation == "PRECALL" ||
         operation == "NOP" || operation == "NOT_TAKEN";
}

}  // namespace

ControlFlow::ControlFlow(const v1::Code& code) : code_(code) {
  for (int index = 0; index < code.instructions_size(); ++index) {
    const v1::Instruction& instruction = code.instructions(index);
    if (instruction.has_jump_target() && instruction.jump_target() > instruction.offset()) {
      jump_to_[instruction.jump_target()] = index;
    }
  }
}

std::optional<int> ControlFlow::Before(int index) const {
  if (index == 0) return std::nullopt;
  const std::string& previous = code_.instructions(index - 1).operation();
  if (std::ranges::count(kNeverFallThrough, previous) == 0) return index - 1;
  const auto jump = jump_to_.find(code_.instructions(index).offset());
  if (jump == jump_to_.end() || jump->second >= index) return std::nullopt;
  return jump->second;
}

bool ControlFlow::IsCall(int index) const {
  return std::ranges::count(kCalls, code_.instructions(index).operation()) > 0;
}

std::optional<int> ControlFlow::Callee(int call) const {
  const v1::Instruction& instruction = code_.instructions(call);
  // From 3.11, and for a method before that, `self` or a null lies beside the callee.
  const bool is_before_3_11 = code_.lines().format() < v1::LineTable::FORMAT_LOCATIONS;
  const int64_t slots = is_before_3_11 && instruction.operation() != "CALL_METHOD" ? 1 : 2;
  // Counted from below the callee, where the result goes. PRECALL takes only the arguments.
  int64_t depth =
      (instruction.operation() == "PRECALL" ? slots : 1) - int64_t{instruction.stack_effect()};
  int at = call;
  while (const std::optional<int> before = Before(at)) {
    if (depth <= slots && !OnlyPops(code_.instructions(*before))) return before;
    depth -= EffectOnTheWay(*before, at);
    at = *before;
  }
  return std::nullopt;
}

int64_t ControlFlow::EffectOnTheWay(int from, int to) const {
  const v1::Instruction& instruction = code_.instructions(from);
  const int64_t effect = instruction.stack_effect();
  if (to == from + 1) return effect;
  if (instruction.operation().ends_with("_OR_POP")) return effect + 1;
  // 3.11's SEND drops the receiver as it jumps. Later, END_SEND does.
  const bool drops =
      instruction.operation() == "SEND" && code_.instructions(to).operation() != "END_SEND";
  return drops ? effect - 1 : effect;
}

}  // namespace treefall
