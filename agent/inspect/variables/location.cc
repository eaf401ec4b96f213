#include "agent/inspect/variables/location.h"

#include <algorithm>
#include <cstdlib>
#include <span>

#include "agent/crash/architecture.h"
#include "agent/inspect/variables/arithmetic.h"
#include "agent/inspect/variables/call_sites.h"
#include "agent/inspect/variables/function_code.h"

namespace treefall::variables {
namespace {

using Operations = std::span<Dwarf_Op>;

// The limit on operations for one variable. It also ends loops and recursion in damaged DWARF.
constexpr int kMaxSteps = 1000;
constexpr uint64_t kMaxPieceBits = 8 * uint64_t{1024};

Operations OperationsAt(std::optional<Dwarf_Attribute> attribute, uint64_t file_address) {
  Dwarf_Op* first = nullptr;
  size_t count = 0;
  // Go still writes the block form of DWARF 2, which libdw refuses. A short one is encoded alike.
  if (attribute && attribute->form == DW_FORM_block1 && *attribute->valp < 0x80)
    attribute->form = DW_FORM_exprloc;
  if (!attribute || dwarf_getlocation_addr(&*attribute, file_address, &first, &count, 1) != 1)
    return {};
  return {first, count};
}

bool IsTypedRegister(const Dwarf_Op& op) {
  return op.atom == DW_OP_regval_type || op.atom == DW_OP_GNU_regval_type;
}

std::optional<uint64_t> RegisterNamedBy(Operations operations) {
  if (operations.size() != 1) return std::nullopt;
  const Dwarf_Op& op = operations[0];
  if (op.atom >= DW_OP_reg0 && op.atom <= DW_OP_reg31) return op.atom - DW_OP_reg0;
  if (op.atom == DW_OP_regx) return op.number;
  return std::nullopt;
}

Bits BitsOfWord(uint64_t word) {
  return BitsOf({reinterpret_cast<const char*>(&word), sizeof word});
}

Bits BitsOfBlock(const Dwarf_Block& block) {
  return BitsOf({reinterpret_cast<char*>(block.data), std::min(block.length, kMaxPieceBits / 8)});
}

Bits BitsOfConstant(Dwarf_Attribute constant) {
  if (Dwarf_Block block; dwarf_formblock(&constant, &block) == 0) return BitsOfBlock(block);
  if (const char* text = dwarf_formstring(&constant)) return BitsOf({text, std::strlen(text) + 1});
  Dwarf_Word word = 0;
  if (dwarf_formudata(&constant, &word) != 0) return {};
  Bits bits = BitsOfWord(word);
  const bool is_signed = constant.form == DW_FORM_sdata || constant.form == DW_FORM_implicit_const;
  bits.resize(128, is_signed && static_cast<int64_t>(word) < 0);
  return bits;
}

// Until its prologue ends, a function has not stored its arguments in their places on the stack.
bool IsInPrologue(const Frame& frame) {
  if (frame.is_return) return false;
  const Die& function = frame.scopes.front();
  const auto ranges = function.Ranges();
  Dwarf_Addr* ends = nullptr;
  const int count = dwarf_entry_breakpoints(function.get(), &ends);
  const uint64_t end = count > 0 ? ends[0] : 0;
  if (count > 0) std::free(ends);
  return !ranges.empty() && ranges[0].first <= frame.file_address() && frame.file_address() < end &&
         end < ranges[0].second;
}

Value LocateWithin(const Die& variable, const Frame& frame, int& steps);

// Evaluates the expression of one attribute, in one frame.
class Evaluator {
 public:
  Evaluator(std::optional<Dwarf_Attribute> attribute, const Frame& frame, int& steps)
      : attribute_(attribute.value_or(Dwarf_Attribute())),
        operations_(OperationsAt(attribute, frame.file_address())),
        frame_(frame),
        steps_(steps) {}

  // For an expression that computes a number, or names the register that has it.
  std::optional<Number> Result() {
    if (const auto number = RegisterNamedBy(operations_)) return InRegister(*number, Die());
    return Run(operations_);
  }

  // For an expression that describes a location. The result has no type.
  Value Location() {
    Value whole;
    size_t start = 0;
    for (size_t at = 0; at < operations_.size() && whole.bits.size() < kMaxPieceBits; ++at) {
      const Dwarf_Op& op = operations_[at];
      if (op.atom != DW_OP_piece && op.atom != DW_OP_bit_piece) continue;
      const bool in_bytes = op.atom == DW_OP_piece;
      const uint64_t size = std::min(in_bytes ? 8 * op.number : op.number, kMaxPieceBits);
      const uint64_t skipped = in_bytes ? 0 : std::min(op.number2, kMaxPieceBits);
      Value piece = SimpleLocation(operations_.subspan(start, at - start));
      if (piece.address)
        piece.bits = BitsOf(frame_.memory(*piece.address, (skipped + size + 7) / 8));
      piece.bits.resize(skipped + size);
      whole.bits.insert(whole.bits.end(), piece.bits.begin() + static_cast<ptrdiff_t>(skipped),
                        piece.bits.end());
      start = at + 1;
    }
    return start == 0 ? SimpleLocation(operations_) : whole;
  }

 private:
  Value SimpleLocation(Operations operations) {
    if (operations.empty() || --steps_ < 0) return {};
    if (const auto number = RegisterNamedBy(operations)) return {.bits = BitsOf(Register(*number))};
    Dwarf_Op& last = operations.back();
    if (last.atom == DW_OP_implicit_value) {
      Dwarf_Block block;
      if (dwarf_getlocation_implicit_value(&attribute_, &last, &block) != 0) return {};
      return {.bits = BitsOfBlock(block)};
    }
    if (last.atom == DW_OP_implicit_pointer || last.atom == DW_OP_GNU_implicit_pointer) {
      const Value target = LocateWithin(DieOf(last), frame_, steps_);
      const Field part{.bit_offset = 8 * last.number2};
      return {.target = std::make_shared<Value>(ValueReader(frame_.memory).Part(target, part))};
    }
    // A thread-local variable exists, so it is unreadable and not optimized out.
    if (last.atom == DW_OP_form_tls_address || last.atom == DW_OP_GNU_push_tls_address)
      return {.address = 0};
    const bool is_value = last.atom == DW_OP_stack_value;
    const std::optional<Number> result = Run(operations.first(operations.size() - is_value));
    if (!result) return {};
    return is_value ? Value{.bits = BitsOfWord(result->bits)} : Value{.address = result->bits};
  }

  std::optional<Number> Run(Operations operations) {
    stack_.clear();
    for (auto next = operations.begin(); next != operations.end();) {
      Dwarf_Op& op = *next++;
      if (--steps_ < 0) return std::nullopt;
      if (op.atom == DW_OP_skip || op.atom == DW_OP_bra) {
        const std::optional<Number> condition = op.atom == DW_OP_bra ? Pop() : Number{1};
        if (!condition) return std::nullopt;
        const uint64_t target = op.offset + 3 + static_cast<int16_t>(op.number);
        if (condition->bits != 0)
          next = std::ranges::lower_bound(operations, target, {}, &Dwarf_Op::offset);
      } else if (!Rearrange(op.atom)) {
        const std::optional<Number> result = Apply(op);
        if (!result) return std::nullopt;
        stack_.push_back(*result);
      }
    }
    return Pop();
  }

  // Runs the operations that push nothing new. Returns false for any other.
  bool Rearrange(unsigned operation) {
    const auto end = stack_.end();
    if (operation == DW_OP_drop) return Pop().has_value();
    if (operation == DW_OP_swap && stack_.size() >= 2) {
      std::swap(end[-1], end[-2]);
    } else if (operation == DW_OP_rot && stack_.size() >= 3) {
      std::rotate(end - 3, end - 1, end);
    } else {
      return operation == DW_OP_nop;
    }
    return true;
  }

  // Pops the operation's inputs, and returns what it pushes.
  std::optional<Number> Apply(Dwarf_Op& op) {
    if (op.atom >= DW_OP_lit0 && op.atom <= DW_OP_lit31)
      return Number{static_cast<uint64_t>(op.atom - DW_OP_lit0)};
    if (op.atom >= DW_OP_const1u && op.atom <= DW_OP_consts) return Number{op.number};
    if (op.atom >= DW_OP_breg0 && op.atom <= DW_OP_breg31)
      return Plus(InRegister(op.atom - DW_OP_breg0, Die()), op.number);
    if (IsTypedRegister(op)) return InRegister(op.number, DieOf(op));
    switch (op.atom) {
      case DW_OP_addr:
        return op.number != 0 ? Plus(Number{op.number}, frame_.bias) : std::nullopt;
      case DW_OP_addrx:
      case DW_OP_GNU_addr_index:
        return Plus(IndexedAddress(op), frame_.bias);
      case DW_OP_bregx:
        return Plus(InRegister(op.number, Die()), op.number2);
      case DW_OP_fbreg:
        return Plus(FrameBase(), op.number);
      case DW_OP_call_frame_cfa:
        return frame_.cfa != 0 ? Plus(Number(), frame_.cfa) : std::nullopt;
      case DW_OP_dup:
        return Pick(0);
      case DW_OP_over:
        return Pick(1);
      case DW_OP_pick:
        return Pick(op.number);
      case DW_OP_plus_uconst:
        return Plus(Pop(), op.number);
      case DW_OP_deref:
        return Load(sizeof(uint64_t), Die());
      case DW_OP_deref_size:
        return Load(op.number, Die());
      case DW_OP_deref_type:
      case DW_OP_GNU_deref_type:
        return Load(op.number, DieOf(op));
      case DW_OP_const_type:
      case DW_OP_GNU_const_type:
        return TypedConstant(op);
      case DW_OP_entry_value:
      case DW_OP_GNU_entry_value:
        return EntryValue(op);
      case DW_OP_GNU_parameter_ref:
        return Argument(std::nullopt, DieOf(op));
      default:
        return Calculate(op);
    }
  }

  std::optional<Number> Calculate(Dwarf_Op& op) {
    const std::optional<Number> top = Pop();
    if (!top) return std::nullopt;
    const bool converts = op.atom == DW_OP_convert || op.atom == DW_OP_GNU_convert;
    if (converts || op.atom == DW_OP_reinterpret || op.atom == DW_OP_GNU_reinterpret) {
      const Die type = op.number != 0 ? DieOf(op) : Die();
      if (op.number != 0 && !type) return std::nullopt;
      return converts ? Convert(*top, type) : Reinterpret(top->bits, type);
    }
    if (const std::optional<Number> result = ApplyUnary(op.atom, *top)) return result;
    const std::optional<Number> left = Pop();
    return left ? ApplyBinary(op.atom, *left, *top) : std::nullopt;
  }

  static std::optional<Number> Plus(const std::optional<Number>& number, uint64_t addend) {
    return number ? ApplyBinary(DW_OP_plus, *number, {addend}) : std::nullopt;
  }

  std::optional<Number> Pick(uint64_t depth) const {
    if (depth >= stack_.size()) return std::nullopt;
    return stack_[stack_.size() - 1 - depth];
  }

  std::optional<Number> Pop() {
    const std::optional<Number> top = Pick(0);
    if (top) stack_.pop_back();
    return top;
  }

  Die DieOf(const Dwarf_Op& op) {
    Dwarf_Die die;
    return dwarf_getlocation_die(&attribute_, &op, &die) == 0 ? frame_.scopes.front().Related(die)
                                                              : Die();
  }

  std::optional<Dwarf_Attribute> OperandOf(const Dwarf_Op& op) {
    Dwarf_Attribute operand;
    if (dwarf_getlocation_attr(&attribute_, &op, &operand) != 0) return std::nullopt;
    return operand;
  }

  std::string Register(uint64_t number) const {
    // Go's functions preserve no register for their callers.
    if (frame_.is_return && number != agent::Registers::kStackPointer &&
        frame_.scopes.front().Unit().Number(DW_AT_language) == DW_LANG_Go) {
      return "";
    }
    const std::string bytes = frame_.read_register(number);
    return bytes.empty() && frame_.is_return ? RegisterBeforeCall(frame_, number) : bytes;
  }

  std::optional<Number> InRegister(uint64_t number, const Die& type) const {
    const std::optional<uint64_t> word = WordOf(Register(number));
    return word ? Reinterpret(*word, type) : std::nullopt;
  }

  std::optional<Number> Load(uint64_t size, const Die& type) {
    const std::optional<Number> address = Pop();
    if (!address || size > sizeof(uint64_t)) return std::nullopt;
    const std::optional<uint64_t> word = WordOf(frame_.memory(address->bits, size), size);
    return word ? Reinterpret(*word, type) : std::nullopt;
  }

  std::optional<Number> IndexedAddress(const Dwarf_Op& op) {
    std::optional<Dwarf_Attribute> operand = OperandOf(op);
    Dwarf_Addr address = 0;
    if (!operand || dwarf_formaddr(&*operand, &address) != 0 || address == 0) return std::nullopt;
    return Number{address};
  }

  std::optional<Number> TypedConstant(const Dwarf_Op& op) {
    std::optional<Dwarf_Attribute> operand = OperandOf(op);
    Dwarf_Block block;
    if (!operand || dwarf_formblock(&*operand, &block) != 0) return std::nullopt;
    const auto word = WordOf({reinterpret_cast<char*>(block.data), block.length}, block.length);
    return word ? Reinterpret(*word, DieOf(op)) : std::nullopt;
  }

  std::optional<Number> FrameBase() {
    return Evaluator(frame_.scopes.front().Attribute(DW_AT_frame_base), frame_, steps_).Result();
  }

  // The value that a register had when the function was called.
  std::optional<Number> EntryValue(const Dwarf_Op& op) {
    const Operations inner = OperationsAt(OperandOf(op), frame_.file_address());
    if (inner.size() != 1) return std::nullopt;
    const bool is_typed = IsTypedRegister(inner[0]);
    const std::optional<uint64_t> number = is_typed ? inner[0].number : RegisterNamedBy(inner);
    const std::optional<Number> value = number ? Argument(number, Die()) : std::nullopt;
    return value ? Reinterpret(value->bits, is_typed ? DieOf(inner[0]) : Die()) : std::nullopt;
  }

  // Returns what the caller passed in the register `number`, or else for `parameter`.
  std::optional<Number> Argument(std::optional<uint64_t> number, const Die& parameter) {
    const std::optional<Frame> caller = frame_.caller();
    if (!caller || !caller->is_return) return std::nullopt;
    const Die site = CallSiteOf(*caller);
    const bool is_gnu = site.tag() == DW_TAG_GNU_call_site;
    for (const Die& argument : site.Children()) {
      const Die passed = argument.Reference(is_gnu ? DW_AT_abstract_origin : DW_AT_call_parameter);
      if (number ? RegisterOf(argument, 0) != number : !passed || passed.id() != parameter.id())
        continue;
      if (!IsCalledBy(*caller, site)) break;
      const unsigned value = is_gnu ? DW_AT_GNU_call_site_value : DW_AT_call_value;
      return Evaluator(argument.Attribute(value), *caller, steps_).Result();
    }
    return std::nullopt;
  }

  // A tail call leaves no frame, so the caller may have called another function.
  bool IsCalledBy(const Frame& caller, const Die& site) {
    const Die& function = frame_.scopes.front();
    const auto ranges = function.Ranges();
    if (ranges.empty() || MayTailCallItself(function)) return false;
    const uint64_t entry = frame_.bias + ranges.front().first;
    const unsigned name =
        site.tag() == DW_TAG_GNU_call_site ? DW_AT_GNU_call_site_target : DW_AT_call_target;
    const std::optional<Number> target = Evaluator(site.Attribute(name), caller, steps_).Result();
    return (target && target->bits == entry) || CallsDirectly(caller, entry);
  }

  Dwarf_Attribute attribute_;
  const Operations operations_;
  const Frame& frame_;
  int& steps_;
  std::vector<Number> stack_;
};

Value LocateWithin(const Die& variable, const Frame& frame, int& steps) {
  const std::optional<Dwarf_Attribute> location = variable.Attribute(DW_AT_location);
  if (const auto constant = variable.Attribute(DW_AT_const_value); constant && !location) {
    return {.bits = BitsOfConstant(*constant)};
  }
  const Operations operations = OperationsAt(location, frame.file_address());
  const bool is_on_stack = !operations.empty() && operations[0].atom == DW_OP_fbreg;
  if (is_on_stack && !HasLocationList(variable) && IsInPrologue(frame)) return {};
  return Evaluator(location, frame, steps).Location();
}

}  // namespace

Value Locate(const Die& variable, const Frame& frame) {
  int steps = kMaxSteps;
  Value value = LocateWithin(variable, frame, steps);
  value.type = variable.Type();
  return value;
}

std::optional<uint64_t> RegisterOf(const Die& variable, uint64_t file_address) {
  return RegisterNamedBy(OperationsAt(variable.Attribute(DW_AT_location), file_address));
}

bool HasLocationList(const Die& variable) {
  std::optional<Dwarf_Attribute> location = variable.Attribute(DW_AT_location);
  Dwarf_Block block;
  return location && dwarf_formblock(&*location, &block) != 0;
}

}  // namespace treefall::variables
