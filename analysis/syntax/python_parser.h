// Parses Python's simple statements just far enough to place a traceback's carets: it returns the
// shape of the outermost expression, and builds no tree. The time is linear and the recursion is
// bounded. It accepts a few things that Python rejects, such as `f(a=1, b)`.
#pragma once

#include <cstddef>
#include <optional>
#include <string_view>

namespace treefall {

// Positions are byte offsets into the source. As in Python's `ast`, an expression does not include
// the parentheses that only group it.
struct PythonExpression {
  enum class Kind { kOther, kName, kBinary, kSubscript, kCall };

  Kind kind = Kind::kOther;
  size_t begin = 0;
  size_t end = 0;

  // The remaining fields are set only for kBinary, kSubscript and kCall.

  // The left operand, or what is subscripted or called.
  Kind left_kind = Kind::kOther;
  size_t left_end = 0;
  // The position of the operator or the opening bracket.
  size_t mark = 0;
  // kBinary: the right operand.
  size_t right_begin = 0;
  // kSubscript: what is between the brackets.
  size_t index_end = 0;
};

struct PythonStatement {
  enum class Kind { kOther, kExpression, kReturn, kAssignToOneName };

  Kind kind = Kind::kOther;
  // The expression itself, or what is returned or assigned.
  PythonExpression value;
};

struct PythonModule {
  size_t statements = 0;
  PythonStatement first;
};

// Returns nullopt if `source` is not a sequence of unindented simple statements, or if it nests
// more deeply than CPython allows.
std::optional<PythonModule> ParseSimpleStatements(std::string_view source);

}  // namespace treefall
