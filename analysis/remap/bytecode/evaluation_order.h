// The tokens of a Python statement that give instructions, in the order that CPython runs them.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/syntax/python_tokens.h"

namespace treefall {

// The keys of what has no name. An agent sends the first three in Instruction.names, in place of a
// constant's value.
inline constexpr std::string_view kStringKey = "\"";
inline constexpr std::string_view kNumberKey = "0";
inline constexpr std::string_view kCodeKey = "<code>";
inline constexpr std::string_view kClassKey = "<class>";
inline constexpr std::string_view kImportKey = "<import>";
inline constexpr std::string_view kRaiseKey = "<raise>";

struct Operand {
  std::string key;        // A variable's name, an attribute's after a dot, or one of the above.
  std::string_view text;  // The token, as a part of the source.
  int statement;          // Which of the line's statements it is in.
};

// What one code object has of the line.
struct CodeScope {
  std::string_view function;  // Such as "<lambda>" or "<genexpr>". Empty for statements.
  std::vector<Operand> operands;
};

// The scopes of a logical line, without its comments. From CPython 3.12, list, set and dict
// comprehensions are `inlined`. Any tokens are accepted; what nests too deeply is left out.
std::vector<CodeScope> InEvaluationOrder(std::span<const PythonToken> line, bool inlined);

}  // namespace treefall
