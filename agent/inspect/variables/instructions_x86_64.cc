#include <Zydis/Zydis.h>

#include <algorithm>
#include <span>

#include "agent/crash/architecture.h"
#include "agent/inspect/variables/instructions.h"

namespace treefall::variables {
namespace {

struct Decoded {
  ZydisDecodedInstruction instruction;
  ZydisDecodedOperand operands[ZYDIS_MAX_OPERAND_COUNT];

  bool Read(std::string_view code) {
    ZydisDecoder decoder;
    ZydisDecoderInit(&decoder, ZYDIS_MACHINE_MODE_LONG_64, ZYDIS_STACK_WIDTH_64);
    return ZYAN_SUCCESS(
        ZydisDecoderDecodeFull(&decoder, code.data(), code.size(), &instruction, operands));
  }
};

// Returns nothing unless `id` is a whole general register.
std::optional<unsigned> DwarfNumberOf(ZydisRegister id) {
  constexpr unsigned kNumbers[] = {0, 2, 1, 3, 7, 6, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15};
  if (id < ZYDIS_REGISTER_RAX || id > ZYDIS_REGISTER_R15) return std::nullopt;
  return kNumbers[id - ZYDIS_REGISTER_RAX];
}

// `end` is the address of the next instruction.
std::optional<Operand> OperandOf(const ZydisDecodedOperand& decoded, uint64_t end) {
  if (decoded.type == ZYDIS_OPERAND_TYPE_IMMEDIATE) {
    return Operand{.offset = decoded.imm.value.u + (decoded.imm.is_relative ? end : 0)};
  }
  if (decoded.type == ZYDIS_OPERAND_TYPE_REGISTER && DwarfNumberOf(decoded.reg.value)) {
    return Operand{.base = DwarfNumberOf(decoded.reg.value)};
  }
  if (decoded.type != ZYDIS_OPERAND_TYPE_MEMORY) return std::nullopt;
  const auto& memory = decoded.mem;
  const bool is_relative = memory.base == ZYDIS_REGISTER_RIP;
  const Operand operand{DwarfNumberOf(memory.base),
                        DwarfNumberOf(memory.index),
                        memory.scale,
                        memory.disp.value + (is_relative ? end : 0),
                        memory.type == ZYDIS_MEMOP_TYPE_AGEN ? 0U : decoded.size / 8U,
                        (decoded.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0};
  if (memory.segment == ZYDIS_REGISTER_FS || memory.segment == ZYDIS_REGISTER_GS ||
      (!operand.base && !is_relative && memory.base != ZYDIS_REGISTER_NONE) ||
      (!operand.index && memory.index != ZYDIS_REGISTER_NONE)) {
    return std::nullopt;
  }
  return operand;
}

Instruction::Kind KindOf(ZydisInstructionCategory category) {
  if (category == ZYDIS_CATEGORY_CALL) return Instruction::kCall;
  if (category == ZYDIS_CATEGORY_COND_BR) return Instruction::kBranch;
  const bool jumps = category == ZYDIS_CATEGORY_UNCOND_BR || category == ZYDIS_CATEGORY_RET;
  return jumps ? Instruction::kJump : Instruction::kOther;
}

void SetSource(const Decoded& decoded, Instruction& instruction) {
  const ZydisMnemonic mnemonic = decoded.instruction.mnemonic;
  const auto first = OperandOf(decoded.operands[0], instruction.end);
  const auto second = OperandOf(decoded.operands[1], instruction.end);
  if (instruction.kind != Instruction::kOther && mnemonic != ZYDIS_MNEMONIC_RET) {
    instruction.source = first;
  }
  if (!first || !second || first->memory_bytes != 0) return;
  if (mnemonic == ZYDIS_MNEMONIC_MOV || mnemonic == ZYDIS_MNEMONIC_LEA) {
    instruction.destination = first->base;
    instruction.source = second;
  } else if (mnemonic == ZYDIS_MNEMONIC_ADD && second->memory_bytes == 0) {
    instruction.destination = first->base;
    instruction.source = {.base = first->base, .index = second->base, .offset = second->offset};
  }
}

}  // namespace

std::optional<Instruction> Decode(std::string_view code, uint64_t address) {
  Decoded decoded{};
  if (!decoded.Read(code)) return std::nullopt;
  Instruction instruction{address, address + decoded.instruction.length,
                          KindOf(decoded.instruction.meta.category)};
  SetSource(decoded, instruction);
  for (const auto& each : std::span(decoded.operands, decoded.instruction.operand_count)) {
    const std::optional<Operand> operand = OperandOf(each, instruction.end);
    if (operand && operand->memory_bytes != 0) instruction.accesses.push_back(*operand);
    if (each.type != ZYDIS_OPERAND_TYPE_REGISTER) continue;
    const std::optional<unsigned> whole =
        DwarfNumberOf(ZydisRegisterGetLargestEnclosing(ZYDIS_MACHINE_MODE_LONG_64, each.reg.value));
    if (whole && (each.actions & ZYDIS_OPERAND_ACTION_MASK_WRITE) != 0)
      instruction.written.set(*whole);
  }
  if (instruction.kind == Instruction::kCall) {
    instruction.written.set().reset(agent::Registers::kStackPointer);
    for (const unsigned kept : agent::Registers::kCalleeSaved) instruction.written.reset(kept);
  }
  return instruction;
}

std::string Disassemble(std::string_view code, uint64_t address) {
  Decoded decoded{};
  if (!decoded.Read(code)) return "";
  ZydisFormatter formatter;
  ZydisFormatterInit(&formatter, ZYDIS_FORMATTER_STYLE_ATT);
  for (const ZydisFormatterProperty off :
       {ZYDIS_FORMATTER_PROP_HEX_UPPERCASE, ZYDIS_FORMATTER_PROP_ADDR_PADDING_ABSOLUTE,
        ZYDIS_FORMATTER_PROP_DISP_PADDING, ZYDIS_FORMATTER_PROP_IMM_PADDING}) {
    ZydisFormatterSetProperty(&formatter, off, 0);
  }
  ZydisFormatterSetProperty(&formatter, ZYDIS_FORMATTER_PROP_FORCE_RELATIVE_RIPREL, ZYAN_TRUE);
  char text[256];
  const ZyanStatus status = ZydisFormatterFormatInstruction(
      &formatter, &decoded.instruction, decoded.operands, decoded.instruction.operand_count_visible,
      text, sizeof text, address, nullptr);
  return ZYAN_SUCCESS(status) ? text : "";
}

}  // namespace treefall::variables
