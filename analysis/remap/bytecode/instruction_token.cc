#include "analysis/remap/bytecode/instruction_token.h"

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "analysis/lines/line_table.h"
#include "analysis/remap/bytecode/evaluation_order.h"
#include "analysis/remap/bytecode/pairing.h"
#include "treefall/v1/code.pb.h"

namespace treefall {
namespace {

// Walks backwards through instructions, which are identified by their index in `code`. Every result
// is below the given index, so a walk ends even on invalid bytecode. `code` must outlive this.
class ControlFlow {
 public:
  explicit ControlFlow(const v1::Code& code);

  // An instruction that can run just before this one.
  std::optional<int> Before(int index) const;

  bool IsCall(int index) const;
  // The last instruction of the expression that evaluates to the function being called.
  std::optional<int> Callee(int call) const;

 private:
  int64_t StackEffectOnEdge(int from, int to) const;

  const v1::Code& code_;
  std::unordered_map<uint32_t, int> jump_to_;  // By target offset: the last forward jump to it.
};

constexpr auto kNeverFallThrough = std::to_array<std::string_view>(
    {"JUMP_ABSOLUTE", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT", "JUMP_FORWARD",
     "RAISE_VARARGS", "RERAISE", "RETURN_CONST", "RETURN_VALUE"});
constexpr auto kCalls =
    std::to_array<std::string_view>({"CALL", "CALL_FUNCTION", "CALL_FUNCTION_EX",
                                     "CALL_FUNCTION_KW", "CALL_KW", "CALL_METHOD", "PRECALL"});

// Within the arguments, these instructions can briefly bring the stack down to the callee.
bool OnlyPops(const v1::Instruction& instruction) {
  const std::string& operation = instruction.operation();
  return instruction.has_jump_target() || operation == "POP_TOP" || operation == "PRECALL" ||
         operation == "NOP" || operation == "NOT_TAKEN";
}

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
  // From 3.11, and earlier for methods, the stack has `self` or a null next to the callee.
  const bool is_before_3_11 = code_.lines().format() < v1::LineTable::FORMAT_LOCATIONS;
  const int64_t slots = is_before_3_11 && instruction.operation() != "CALL_METHOD" ? 1 : 2;
  // Depth counts from below the callee, where the result goes. PRECALL pops only the arguments.
  int64_t depth =
      (instruction.operation() == "PRECALL" ? slots : 1) - int64_t{instruction.stack_effect()};
  int at = call;
  while (const std::optional<int> before = Before(at)) {
    if (depth <= slots && !OnlyPops(code_.instructions(*before))) return before;
    depth -= StackEffectOnEdge(*before, at);
    at = *before;
  }
  return std::nullopt;
}

int64_t ControlFlow::StackEffectOnEdge(int from, int to) const {
  const v1::Instruction& instruction = code_.instructions(from);
  const int64_t effect = instruction.stack_effect();
  if (to == from + 1) return effect;
  if (instruction.operation().ends_with("_OR_POP")) return effect + 1;
  // In 3.11, SEND pops the receiver when it jumps. In later versions, END_SEND does.
  const bool drops =
      instruction.operation() == "SEND" && code_.instructions(to).operation() != "END_SEND";
  return drops ? effect - 1 : effect;
}

constexpr size_t kMaxPairingSteps = size_t{8} << 20;
constexpr size_t kMaxMentionsTried = size_t{1} << 20;
constexpr size_t kMaxMangledNameBytes = 1024;

constexpr auto kExpressionScopes = std::to_array<std::string_view>(
    {"<dictcomp>", "<genexpr>", "<lambda>", "<listcomp>", "<setcomp>"});
constexpr auto kConstants =
    std::to_array<std::string_view>({kStringKey, kNumberKey, "None", "True", "False"});
// These instructions name a variable, but correspond to no token.
constexpr auto kBookkeeping =
    std::to_array<std::string_view>({"LOAD_CLOSURE", "LOAD_FAST_AND_CLEAR", "MAKE_CELL"});

// Interns the keys of a line's tokens.
class Keys {
 public:
  Mention OfToken(const std::string& key) {
    return {numbers_.try_emplace(key, numbers_.size()).first->second,
            std::ranges::count(kConstants, key) > 0};
  }

  // Undoes name mangling: in a class, the compiler turns `__name` into `_Class__name`.
  std::optional<Mention> OfInstruction(const std::string& prefix, std::string_view name) const {
    for (size_t start = 0; start != name.npos; start = name.find("__", start + 1)) {
      const auto known = numbers_.find(prefix + std::string(name.substr(start)));
      if (known != numbers_.end()) {
        return Mention{known->second, std::ranges::count(kConstants, known->first) > 0};
      }
      if (!name.starts_with('_') || name.size() > kMaxMangledNameBytes) break;
    }
    return std::nullopt;
  }

 private:
  std::unordered_map<std::string, int> numbers_;
};

// The names that the instructions of one line refer to.
struct Mentions {
  std::vector<Mention> list;
  std::vector<int> instructions;  // For each mention, the index of its instruction.
};

Mentions MentionsOn(const v1::Code& code, const DecodedLineTable& table, int32_t line,
                    const Keys& keys) {
  Mentions mentions;
  for (int index = 0; index < code.instructions_size(); ++index) {
    const v1::Instruction& instruction = code.instructions(index);
    const std::string& operation = instruction.operation();
    if (table.Locate(static_cast<int32_t>(instruction.offset())).line() != line) continue;
    const auto add = [&](const std::string& prefix, std::string_view name) {
      if (const std::optional<Mention> mention = keys.OfInstruction(prefix, name)) {
        mentions.list.push_back(*mention);
        mentions.instructions.push_back(index);
      }
    };
    if (operation == "RAISE_VARARGS" || operation == "IMPORT_NAME") {
      add("", operation == "IMPORT_NAME" ? kImportKey : kRaiseKey);
    } else if (operation == "LOAD_BUILD_CLASS") {
      add("", kClassKey);
    } else if (std::ranges::count(kBookkeeping, operation) == 0) {
      const bool is_attribute = operation.ends_with("_ATTR") || operation.ends_with("_METHOD") ||
                                operation == "IMPORT_FROM";
      for (const std::string& name : instruction.names()) add(is_attribute ? "." : "", name);
    }
  }
  return mentions;
}

bool MayEndStatement(const std::string& operation) {
  const bool stores = operation.starts_with("STORE_") && operation.find("LOAD") == operation.npos;
  return stores || operation.starts_with("DELETE_") || operation == "POP_TOP";
}

// Finds the nearest instruction at or before `failed` that has a token in `operands`.
const Operand* WalkBack(const v1::Code& code, int failed,
                        const std::vector<const Operand*>& operands) {
  const ControlFlow flow(code);
  bool may_have_left_statement = false;
  for (std::optional<int> at = failed; at;) {
    may_have_left_statement |= *at != failed && MayEndStatement(code.instructions(*at).operation());
    if (const Operand* found = operands[*at]) {
      if (!may_have_left_statement) return found;
      const auto next = std::find_if(operands.begin() + failed, operands.end(), std::identity());
      const int statement = next != operands.end() ? (*next)->statement : -1;
      return statement == found->statement ? found : nullptr;
    }
    at = flow.IsCall(*at) ? flow.Callee(*at) : flow.Before(*at);
  }
  return nullptr;
}

std::string_view LineOf(std::string_view text, int32_t line) {
  for (; line > 1 && !text.empty(); --line) {
    text.remove_prefix(std::min(text.find('\n'), text.size() - 1) + 1);
  }
  return text.substr(0, text.find('\n'));
}

// The scopes that `code` may correspond to, keeping only the tokens that start in `row`.
std::vector<CodeScope> ScopesOf(const v1::Code& code, std::string_view text, int32_t line,
                                std::string_view row) {
  const bool inlined = std::ranges::any_of(code.instructions(), [](const v1::Instruction& each) {
    return each.operation() == "LOAD_FAST_AND_CLEAR";
  });
  std::vector<CodeScope> scopes = InEvaluationOrder(PythonStatementAt(text, line), inlined);
  std::string_view function = code.function();
  if (std::ranges::count(kExpressionScopes, function) == 0) function = {};
  std::erase_if(scopes, [&](const CodeScope& scope) { return scope.function != function; });
  for (CodeScope& scope : scopes) {
    std::erase_if(scope.operands, [&](const Operand& operand) {
      return operand.text.data() < row.data() || operand.text.data() >= row.data() + row.size();
    });
  }
  return scopes;
}

}  // namespace

std::optional<TextSpan> TokenOfInstruction(const v1::Code& code, int32_t offset, int32_t line,
                                           std::string_view text) {
  const auto& instructions = code.instructions();
  if (offset < 0 || line < 1 ||
      !std::ranges::is_sorted(instructions, {}, &v1::Instruction::offset)) {
    return std::nullopt;
  }
  const auto after = std::ranges::upper_bound(instructions, static_cast<uint32_t>(offset), {},
                                              &v1::Instruction::offset);
  const absl::StatusOr<DecodedLineTable> table = DecodedLineTable::Decode(code.lines());
  if (after == instructions.begin() || !table.ok()) return std::nullopt;

  const std::string_view row = LineOf(text, line);
  const std::vector<CodeScope> scopes = ScopesOf(code, text, line, row);
  Keys keys;
  std::vector<std::vector<Mention>> tokens(scopes.size());
  for (size_t at = 0; at < scopes.size(); ++at) {
    for (const Operand& operand : scopes[at].operands)
      tokens[at].push_back(keys.OfToken(operand.key));
  }
  const Mentions mentions = MentionsOn(code, *table, line, keys);
  if (scopes.empty() || scopes.size() * mentions.list.size() > kMaxMentionsTried) {
    return std::nullopt;
  }

  size_t budget = kMaxPairingSteps;
  std::vector<Pairing> pairings;
  pairings.reserve(scopes.size());
  for (const std::vector<Mention>& each : tokens) {
    pairings.push_back(PairInOrder(mentions.list, each, budget));
  }
  const auto best = std::ranges::max_element(pairings, {}, &Pairing::score);
  // Two lambdas that use the same names cannot be told apart.
  if (std::ranges::count(pairings, best->score, &Pairing::score) > 1) return std::nullopt;

  std::vector<const Operand*> operands(instructions.size());
  for (size_t at = 0; at < mentions.list.size(); ++at) {
    if (best->tokens[at] == Pairing::kNone) continue;
    operands[mentions.instructions[at]] =
        &scopes[best - pairings.begin()].operands[best->tokens[at]];
  }
  const Operand* found =
      WalkBack(code, static_cast<int>(after - instructions.begin()) - 1, operands);
  if (found == nullptr) return std::nullopt;
  const size_t column = found->text.data() - row.data();
  const size_t end = std::min(column + found->text.size(), row.size());
  return TextSpan{line, static_cast<int32_t>(column), line, static_cast<int32_t>(end)};
}

}  // namespace treefall
