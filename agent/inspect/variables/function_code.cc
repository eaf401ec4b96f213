#include "agent/inspect/variables/function_code.h"

#include <algorithm>

namespace treefall::variables {
namespace {

constexpr uint64_t kMaxCodeBytes = uint64_t{256} << 10;

std::optional<Instruction> InstructionAt(const Frame& frame, uint64_t address) {
  return Decode(frame.memory(address, kMaxInstructionBytes), address);
}

// Returns where a call or a jump goes, if no register decides that.
std::optional<uint64_t> FixedTargetOf(const Instruction& instruction, const Frame& frame) {
  const std::optional<Operand>& source = instruction.source;
  if (instruction.kind == Instruction::kOther || !source || !source->is_constant()) return {};
  return source->memory_bytes != 0 ? frame.Word(source->offset) : source->offset;
}

// A stub jumps through a table, and may start with an instruction that marks a branch target.
std::optional<uint64_t> TargetOfStub(uint64_t address, const Frame& frame) {
  std::optional<Instruction> jump = InstructionAt(frame, address);
  if (jump && jump->kind == Instruction::kOther && jump->written.none() && jump->accesses.empty()) {
    jump = InstructionAt(frame, jump->end);
  }
  if (!jump || jump->kind != Instruction::kJump || jump->accesses.empty()) return std::nullopt;
  return FixedTargetOf(*jump, frame);
}

}  // namespace

std::vector<Instruction> CodeOf(const Frame& frame) {
  std::vector<Instruction> code;
  uint64_t budget = kMaxCodeBytes;
  for (const auto& [start, end] : frame.scopes.front().Ranges()) {
    const std::string bytes = frame.memory(frame.bias + start, std::min(end - start, budget));
    budget -= bytes.size();
    for (size_t at = 0; at < bytes.size(); at += code.back().end - code.back().address) {
      auto next = Decode(std::string_view(bytes).substr(at), frame.bias + start + at);
      if (!next) break;
      code.push_back(*std::move(next));
    }
  }
  return code;
}

std::optional<uint64_t> SumOf(const Operand& operand, const Frame& frame) {
  const auto base = operand.base ? WordOf(frame.read_register(*operand.base)) : 0;
  const auto index = operand.index ? WordOf(frame.read_register(*operand.index)) : 0;
  if (!base || !index) return std::nullopt;
  return *base + *index * operand.scale + operand.offset;
}

bool CallsDirectly(const Frame& caller, uint64_t function) {
  for (uint64_t size = 1; size <= kMaxInstructionBytes; ++size) {
    const std::optional<Instruction> call = InstructionAt(caller, caller.pc - size);
    if (!call || call->kind != Instruction::kCall || call->end != caller.pc) continue;
    const std::optional<uint64_t> target = FixedTargetOf(*call, caller);
    if (target && (target == function || TargetOfStub(*target, caller) == function)) return true;
  }
  return false;
}

}  // namespace treefall::variables
