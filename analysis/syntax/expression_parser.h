#pragma once

#include <cstddef>
#include <string_view>

#include "analysis/syntax/python_parser.h"
#include "analysis/syntax/token_cursor.h"

namespace treefall {

// Python's grammar of expressions, a method a rule. Bad text fails the cursor, and what a method
// then returns means nothing.
class ExpressionParser {
 public:
  explicit ExpressionParser(TokenCursor& tokens) : tokens_(tokens) {}

  // One expression, with no comma outside brackets.
  PythonExpression Single();
  // What may stand on either side of `=`: a `yield`, or expressions with commas and stars.
  PythonExpression List();

  bool SeesExpression() const;

 private:
  using Rule = PythonExpression (ExpressionParser::*)();

  PythonExpression Sequence(Rule item);
  PythonExpression Starred();
  PythonExpression Named();
  PythonExpression Lambda();
  PythonExpression Logic();
  PythonExpression Arithmetic();
  PythonExpression Operand();
  PythonExpression Primary();
  PythonExpression Atom();
  PythonExpression Strings();
  PythonExpression Parenthesized();
  PythonExpression Slice();
  PythonExpression Target();
  void Arguments();
  void Items(bool in_braces);
  bool AcceptComprehension();
  bool AcceptComparison();

  // An expression of no special kind, from `begin` to the last token passed.
  PythonExpression Other(size_t begin) const;
  size_t Here() const { return tokens_.current().offset; }

  TokenCursor& tokens_;
  int depth_ = 0;
};

}  // namespace treefall
