// Reads Python's expressions and simple statements, and tells the shape of the outermost one: as
// much as placing a traceback's carets needs. It builds no tree, its time grows linearly, and its
// depth is bounded. It accepts a few things that Python refuses, such as `f(a=1, b)`.
#pragma once

#include <cstddef>
#include <optional>
#include <string_view>

namespace treefall {

// Positions are bytes of the source. As in Python's `ast`, parentheses that only group an
// expression are no part of it.
struct PythonExpression {
  enum class Kind { kOther, kName, kBinary, kSubscript, kCall };

  Kind kind = Kind::kOther;
  size_t begin = 0;
  size_t end = 0;

  // The rest is for kBinary, kSubscript and kCall.

  // The left operand, or what is subscripted or called.
  Kind left_kind = Kind::kOther;
  size_t left_end = 0;
  // The operator, or the opening bracket.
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

// Nothing if `source` is not a run of simple statements with no indentation, or nests deeper than
// CPython's own parser goes.
std::optional<PythonModule> ParseSimpleStatements(std::string_view source);

}  // namespace treefall
