#include "analysis/remap/bytecode/instruction_token.h"

#include <algorithm>
#include <array>
#include <string>
#include <unordered_map>
#include <vector>

#include "analysis/lines/line_table.h"
#include "analysis/remap/bytecode/control_flow.h"
#include "analysis/remap/bytecode/evaluation_order.h"
#include "analysis/remap/bytecode/pairing.h"

namespace treefall {
namespace {

constexpr size_t kMostSteps = size_t{8} << 20;
constexpr size_t kMostMentionsTried = size_t{1} << 20;

constexpr auto kExpressionScopes = std::to_array<std::string_view>(
    {"<dictcomp>", "<genexpr>", "<lambda>", "<listcomp>", "<setcomp>"});
constexpr auto kConstants =
    std::to_array<std::string_view>({kStringKey, kNumberKey, "None", "True", "False"});
// They name a variable, but no token gives them.
constexpr auto kBookkeeping =
    std::to_array<std::string_view>({"LOAD_CLOSURE", "LOAD_FAST_AND_CLEAR", "MAKE_CELL"});

// Numbers the keys of a line's tokens.
class Keys {
 public:
  Mention OfToken(const std::string& key) {
    return {numbers_.try_emplace(key, numbers_.size()).first->second,
            std::ranges::count(kConstants, key) > 0};
  }

  // In a class, the compiler writes `__name` as `_Class__name`.
  std::optional<Mention> OfInstruction(const std::string& prefix, std::string_view name) const {
    for (size_t start = 0; start != name.npos; start = name.find("__", start + 1)) {
      const auto known = numbers_.find(prefix + std::string(name.substr(start)));
      if (known != numbers_.end()) {
        return Mention{known->second, std::ranges::count(kConstants, known->first) > 0};
      }
      if (constexpr size_t kLongest = 1024; !name.starts_with('_') || name.size() > kLongest) break;
    }
    return std::nullopt;
  }

 private:
  std::unordered_map<std::string, int> numbers_;
};

// What the instructions of one line name.
struct Mentions {
  std::vector<Mention> list;
  std::vector<int> instructions;  // The index of each one's instruction.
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

// `operands` has the token of each instruction that has one.
const Operand* WalkBack(const v1::Code& code, int failed,
                        const std::vector<const Operand*>& operands) {
  const ControlFlow flow(code);
  bool may_have_left = false;
  for (std::optional<int> at = failed; at;) {
    may_have_left |= *at != failed && MayEndStatement(code.instructions(*at).operation());
    if (const Operand* found = operands[*at]) {
      if (!may_have_left) return found;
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

// The scopes that `code` may be, with only their tokens that start in `row`.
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
  if (scopes.empty() || scopes.size() * mentions.list.size() > kMostMentionsTried) {
    return std::nullopt;
  }

  size_t budget = kMostSteps;
  std::vector<Pairing> pairings;
  pairings.reserve(scopes.size());
  for (const std::vector<Mention>& each : tokens) {
    pairings.push_back(PairInOrder(mentions.list, each, budget));
  }
  const auto best = std::ranges::max_element(pairings, {}, &Pairing::score);
  // Nothing tells two lambdas apart that read alike.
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
