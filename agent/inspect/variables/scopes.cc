#include "agent/inspect/variables/scopes.h"

#include <algorithm>
#include <map>

#include "agent/inspect/variables/function_code.h"
#include "agent/inspect/variables/location.h"

namespace treefall::variables {
namespace {

constexpr size_t kMaxVariablesPerFunction = 100;

// Compilers add variables such as `__for_range`, `__func__` and Go's `~r0`.
bool IsWrittenByUser(const Die& variable) {
  const std::string_view name = variable.name();
  return !name.empty() && name[0] != '~' && name[0] != '.' &&
         !(name.starts_with("__") && variable.Has(DW_AT_artificial));
}

std::vector<Variable> DeclaredIn(const Die& scope) {
  std::vector<Variable> variables;
  std::map<std::string_view, int> uses;
  for (const Die& child : scope.Children()) {
    const bool is_parameter = child.tag() == DW_TAG_formal_parameter;
    if ((!is_parameter && child.tag() != DW_TAG_variable) || child.Has(DW_AT_external) ||
        !IsWrittenByUser(child)) {
      continue;
    }
    // Clang gives the same name to each parameter of a pack.
    const int earlier = is_parameter ? uses[child.name()]++ : 0;
    variables.push_back(
        {std::string(child.name()) + (earlier > 0 ? "#" + std::to_string(earlier) : ""), child});
  }
  return variables;
}

// Whether an instruction before the current one writes to `address`.
bool IsStoredEarlier(uint64_t address, const Frame& frame) {
  return std::ranges::any_of(CodeOf(frame), [&](const Instruction& instruction) {
    return instruction.end <= frame.pc &&
           std::ranges::any_of(instruction.accesses, [&](const Operand& access) {
             return access.is_written && instruction.kind == Instruction::kOther &&
                    SumOf(access, frame) == address;
           });
  });
}

bool IsDeclaredYet(const Die& variable, uint64_t line, const Frame& frame) {
  const uint64_t declared = variable.Number(DW_AT_decl_line).value_or(0);
  if (variable.tag() == DW_TAG_formal_parameter || line == 0 || declared < line) return true;
  if (declared > line) return false;
  // On its own line, `i` in `for (int i = 0; ...) f(i)` has a value, but `x` in `int x = f()` none.
  const Value value = Locate(variable, frame);
  if (!value.address) return !value.bits.empty() || value.target;
  return HasLocationList(variable) ||
         (!value.type.IsStruct() && value.type.tag() != DW_TAG_array_type &&
          IsStoredEarlier(*value.address, frame));
}

}  // namespace

std::vector<std::vector<Variable>> VariablesOf(const Frame& frame, const std::vector<int>& lines) {
  std::vector<std::vector<Variable>> functions;
  for (const Die& scope : frame.scopes) {
    if (functions.empty() || scope.tag() == DW_TAG_inlined_subroutine) functions.emplace_back();
    std::vector<Variable>& visible = functions.back();
    const int line = functions.size() <= lines.size() ? lines[functions.size() - 1] : 0;
    // The abstract origin has the order of the source, and the variables that were optimized out.
    for (const Die& each : {scope.Reference(DW_AT_abstract_origin), scope}) {
      for (Variable& variable : DeclaredIn(each)) {
        if (!IsDeclaredYet(variable.die, line, frame)) continue;
        const auto earlier = std::ranges::find(visible, variable.name, &Variable::name);
        if (earlier != visible.end()) {
          *earlier = std::move(variable);
        } else if (visible.size() < kMaxVariablesPerFunction) {
          visible.push_back(std::move(variable));
        }
      }
    }
  }
  return functions;
}

}  // namespace treefall::variables
