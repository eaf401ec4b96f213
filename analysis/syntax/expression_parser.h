#pragma once

#include <algorithm>
#include <cstddef>
#include <initializer_list>
#include <optional>
#include <string_view>

#include "analysis/syntax/python_parser.h"
#include "analysis/syntax/python_tokens.h"

namespace treefall {

// A parser's place in a source's tokens, comments left out. At the end of the source, and after
// Fail(), the current token is an empty kNewline, so that every loop ends.
class TokenCursor {
 public:
  explicit TokenCursor(std::string_view source)
      : tokenizer_(source), current_(Read()), next_(Read()) {}

  const PythonToken& current() const { return current_; }
  const PythonToken& next() const { return next_; }
  // Where the last token that was passed ends.
  size_t passed_end() const { return passed_end_; }
  bool failed() const { return failed_; }
  bool AtEnd() const { return current_.text.empty(); }

  bool Sees(std::string_view text) const { return current_.text == text; }
  bool SeesAny(std::initializer_list<std::string_view> texts) const {
    return std::ranges::find(texts, current_.text) != texts.end();
  }
  bool SeesName() const {
    return current_.kind == PythonToken::Kind::kName && !IsPythonKeyword(current_.text);
  }

  void Advance() {
    if (AtEnd()) return;
    passed_end_ = current_.offset + current_.text.size();
    current_ = next_;
    next_ = Read();
  }
  bool Accept(std::string_view text) { return AcceptAny({text}); }
  bool AcceptAny(std::initializer_list<std::string_view> texts) {
    if (!SeesAny(texts)) return false;
    Advance();
    return true;
  }
  void Expect(std::string_view text) {
    if (!Accept(text)) Fail();
  }
  void ExpectName() { SeesName() ? Advance() : Fail(); }
  void Fail() {
    failed_ = true;
    current_ = next_ = kEnd;
  }

 private:
  static constexpr PythonToken kEnd = {PythonToken::Kind::kNewline, "", 0, 0, 0};

  PythonToken Read() {
    std::optional<PythonToken> token = tokenizer_.Next();
    while (token && token->kind == PythonToken::Kind::kComment) token = tokenizer_.Next();
    return token.value_or(kEnd);
  }

  PythonTokenizer tokenizer_;
  PythonToken current_;
  PythonToken next_;
  size_t passed_end_ = 0;
  bool failed_ = false;
};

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
