#include "agent/inspect/variables/null_pointer.h"

#include <algorithm>
#include <ranges>

#include "agent/inspect/variables/function_code.h"
#include "agent/inspect/variables/location.h"
#include "agent/inspect/variables/scopes.h"

namespace treefall::variables {
namespace {

constexpr int kMaxTraceSteps = 2000;
constexpr int kMaxFieldDepth = 16;
constexpr size_t kMaxNamespaces = 1000;

// A number that was computed as a pointer, which has a name in the source, plus an offset.
struct Traced {
  std::string name;
  Die type;
  std::optional<uint64_t> offset = 0;  // Absent if it includes an index.
  std::optional<uint64_t> pointer;     // The pointer's own value, if that can still be read.
};

// Finds the pointer that is `offset` bytes into an object. The object's name is `name`, and
// `separator` goes between that and a field.
std::optional<Traced> PointerWithin(std::string name, std::string_view separator, Die type,
                                    uint64_t offset) {
  for (int depth = 0; depth < kMaxFieldDepth; ++depth) {
    if (type.IsPointer() && offset == 0) {
      return Traced{separator == "->" ? "(*" + name + ")" : name, type};
    }
    if (const uint64_t size = type.Type().Size().value_or(0); size != 0 && type.Length()) {
      name += "[" + std::to_string(offset / size) + "]";
      offset %= size;
      type = type.Type();
      continue;
    }
    std::vector<Field> fields = FieldsOf(type);
    std::erase_if(fields, [&](const Field& field) {
      const uint64_t size = field.type.Size().value_or(0);
      return size < sizeof(uint64_t) || offset - field.bit_offset / 8 >= size;
    });
    if (fields.size() != 1) break;  // In a union, several fields are there.
    // A smart pointer goes by its own name, without the library's private fields.
    if (!fields[0].name.starts_with("_M_") && !fields[0].name.starts_with("__")) {
      name.append(separator).append(fields[0].name);
    } else if (type.Size() > sizeof(uint64_t) && type.name().find("shared_ptr") == name.npos) {
      break;
    } else if (separator == "->") {
      name.insert(0, "(*").push_back(')');
    }
    separator = ".";
    offset -= fields[0].bit_offset / 8;
    type = fields[0].type;
  }
  return std::nullopt;
}

class PointerTracer {
 public:
  explicit PointerTracer(const Frame& frame) : frame_(frame), block_(BlockOf(frame)) {
    const auto functions = VariablesOf(frame, {});
    for (const std::vector<Variable>& function : functions | std::views::reverse) {
      // The names in an inlined function of the standard library would mean nothing to the user.
      std::ranges::copy_if(function, std::back_inserter(variables_),
                           [](const Variable& each) { return !each.name.starts_with("__"); });
    }
  }

  std::string Explain(uint64_t fault_address) {
    if (block_.empty()) return "";
    const size_t last = block_.size() - 1;
    std::optional<Traced> traced;
    if (const std::optional<Operand>& callee = block_[last].source; frame_.is_return && callee) {
      const std::optional<uint64_t> sum = SumOf(*callee, frame_);
      if (sum && (callee->memory_bytes != 0 ? frame_.Word(*sum) : sum) == fault_address)
        traced = Trace(*callee, last);
    }
    for (const Operand& access : block_[last].accesses) {
      const std::optional<uint64_t> address = SumOf(access, frame_);
      if (frame_.is_return || !address || fault_address - *address >= access.memory_bytes) continue;
      fault_address = *address;
      traced = TraceSum(access, last);
    }
    if (!traced || !(traced->offset ? traced->offset == fault_address : traced->pointer == 0))
      return "";
    const std::string& name = traced->name;
    return name.starts_with("(*") && name.ends_with(')') ? name.substr(1, name.size() - 2) : name;
  }

 private:
  // In these functions, `at` is the index of the instruction before which the operand is read.

  std::optional<Traced> Trace(const Operand& operand, size_t at) {
    if (operand.memory_bytes == 0) return TraceSum(operand, at);
    if (operand.memory_bytes != sizeof(uint64_t)) return std::nullopt;
    const bool is_current = IsUnchanged(operand.base, at) && IsUnchanged(operand.index, at);
    // 0 if it is not known.
    uint64_t address = is_current ? SumOf(operand, frame_).value_or(0) : 0;
    std::optional<Traced> loaded;
    if (const std::optional<Traced> holder = TraceSum(operand, at); holder && holder->offset) {
      loaded = PointerWithin(holder->name, holder->type.IsReference() ? "." : "->",
                             holder->type.Type(), *holder->offset);
      if (holder->pointer && address == 0) address = *holder->pointer + *holder->offset;
    } else if (address != 0) {
      loaded = InMemory(address);
    }
    if (loaded && address != 0) loaded->pointer = frame_.Word(address);
    return loaded;
  }

  std::optional<Traced> TraceSum(const Operand& operand, size_t at) {
    std::optional<Traced> traced = operand.base ? InRegister(*operand.base, at) : std::nullopt;
    if (!traced && operand.index && operand.scale == 1) traced = InRegister(*operand.index, at);
    if (!traced || !traced->offset) return traced;
    *traced->offset += operand.offset;
    if (operand.base && operand.index) traced->offset.reset();
    return traced;
  }

  std::optional<Traced> InRegister(unsigned number, size_t at) {
    if (--steps_ < 0) return std::nullopt;
    std::optional<Traced> traced;
    for (const Variable& variable : variables_) {
      if (!traced && RegisterOf(variable.die, block_[at].address - frame_.bias) == number)
        traced = PointerWithin(variable.name, ".", variable.die.Type(), 0);
    }
    if (!traced && at > 0) {
      const Instruction& previous = block_[at - 1];
      if (!previous.written[number]) return InRegister(number, at - 1);
      if (previous.destination == number && previous.source)
        traced = Trace(*previous.source, at - 1);
    }
    const std::optional<uint64_t> now = WordOf(frame_.read_register(number));
    if (traced && traced->offset && now && IsUnchanged(number, at))
      traced->pointer = *now - *traced->offset;
    return traced;
  }

  // Looks among the frame's variables, and then among the globals of its source file.
  std::optional<Traced> InMemory(uint64_t address) const {
    std::vector<Variable> candidates = variables_;
    std::vector<Die> scopes{frame_.scopes.front().Unit()};
    for (size_t next = 0; next < std::min(scopes.size(), kMaxNamespaces); ++next) {
      for (const Die& child : scopes[next].Children()) {
        if (child.tag() == DW_TAG_namespace) scopes.push_back(child);
        if (child.tag() == DW_TAG_variable)
          candidates.push_back({std::string(child.name()), child});
      }
    }
    for (const Variable& variable : candidates) {
      const Value value = Locate(variable.die, frame_);
      if (value.address && address - *value.address < value.type.Size().value_or(0))
        return PointerWithin(variable.name, ".", value.type, address - *value.address);
    }
    return std::nullopt;
  }

  // Whether the frame still has the value that a register had.
  bool IsUnchanged(std::optional<unsigned> number, size_t at) const {
    return !number || std::none_of(block_.begin() + static_cast<ptrdiff_t>(at), block_.end() - 1,
                                   [&](const Instruction& each) { return each.written[*number]; });
  }

  const Frame& frame_;
  const std::vector<Instruction>& block_;
  std::vector<Variable> variables_;  // Innermost first.
  int steps_ = kMaxTraceSteps;
};

}  // namespace

std::string NullPointerIn(const Frame& frame, uint64_t fault_address) {
  return PointerTracer(frame).Explain(fault_address);
}

}  // namespace treefall::variables
