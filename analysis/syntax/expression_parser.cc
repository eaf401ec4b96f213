#include "analysis/syntax/expression_parser.h"

#include <optional>

namespace treefall {
namespace {

using Kind = PythonExpression::Kind;
using TokenKind = PythonToken::Kind;

// CPython stops at 200 open brackets. Each costs two levels here, and a lambda or an `else` one.
constexpr int kMaxDepth = 2 * (200 + 1);

class Nesting {
 public:
  Nesting(int& depth, TokenCursor& tokens) : depth_(depth) {
    if (++depth_ > kMaxDepth) tokens.Fail();
  }
  Nesting(const Nesting&) = delete;
  Nesting& operator=(const Nesting&) = delete;
  ~Nesting() { --depth_; }

 private:
  int& depth_;
};

constexpr int kPowerPrecedence = 7;

// Higher binds tighter; 0 for what is no binary operator.
int PrecedenceOf(std::string_view text) {
  if (text == "|") return 1;
  if (text == "^") return 2;
  if (text == "&") return 3;
  if (text == "<<" || text == ">>") return 4;
  if (text == "+" || text == "-") return 5;
  if (text == "*" || text == "/" || text == "//" || text == "%" || text == "@") return 6;
  return text == "**" ? kPowerPrecedence : 0;
}

}  // namespace

PythonExpression ExpressionParser::Other(size_t begin) const {
  return {Kind::kOther, begin, tokens_.passed_end()};
}

bool ExpressionParser::SeesExpression() const {
  const TokenKind kind = tokens_.current().kind;
  return kind == TokenKind::kNumber || kind == TokenKind::kString || tokens_.SeesName() ||
         tokens_.SeesAny({"(", "[", "{", "-", "+", "~", "*", "...", "None", "True", "False", "not",
                          "lambda", "await"});
}

PythonExpression ExpressionParser::List() {
  const size_t begin = Here();
  if (!tokens_.Accept("yield")) return Sequence(&ExpressionParser::Starred);
  if (tokens_.Accept("from")) {
    Single();
  } else if (SeesExpression()) {
    Sequence(&ExpressionParser::Starred);
  }
  return Other(begin);
}

// One item, or a tuple of them without brackets.
PythonExpression ExpressionParser::Sequence(Rule item) {
  const size_t begin = Here();
  const PythonExpression first = (this->*item)();
  if (!tokens_.Sees(",")) return first;
  const bool slices = item == &ExpressionParser::Slice;
  while (tokens_.Accept(",") && (SeesExpression() || (slices && tokens_.Sees(":")))) {
    (this->*item)();
  }
  return Other(begin);
}

PythonExpression ExpressionParser::Starred() {
  const size_t begin = Here();
  if (!tokens_.Accept("*")) return Single();
  Single();
  return Other(begin);
}

PythonExpression ExpressionParser::Named() {
  if (tokens_.next().text != ":=") return Starred();
  const size_t begin = Here();
  tokens_.ExpectName();
  tokens_.Advance();
  Single();
  return Other(begin);
}

PythonExpression ExpressionParser::Single() {
  const Nesting nesting(depth_, tokens_);
  if (tokens_.Sees("lambda")) return Lambda();
  const size_t begin = Here();
  const PythonExpression value = Logic();
  if (!tokens_.Accept("if")) return value;
  Logic();
  tokens_.Expect("else");
  Single();
  return Other(begin);
}

PythonExpression ExpressionParser::Lambda() {
  const size_t begin = Here();
  tokens_.Advance();
  while (!tokens_.Sees(":")) {
    const bool marker = tokens_.AcceptAny({"*", "**", "/"});
    if (!marker || tokens_.SeesName()) tokens_.ExpectName();
    if (tokens_.Accept("=")) Single();
    if (!tokens_.Accept(",")) break;
  }
  tokens_.Expect(":");
  Single();
  return Other(begin);
}

// `or`, `and`, `not` and comparisons. Which of them is outermost makes no difference.
PythonExpression ExpressionParser::Logic() {
  const size_t begin = Here();
  PythonExpression last;
  int parts = 0;
  do {
    while (tokens_.Accept("not")) ++parts;
    do {
      last = Arithmetic();
      ++parts;
    } while (AcceptComparison());
  } while (tokens_.AcceptAny({"or", "and"}));
  return parts == 1 ? last : Other(begin);
}

bool ExpressionParser::AcceptComparison() {
  if (tokens_.Accept("is")) {
    tokens_.Accept("not");
    return true;
  }
  if (tokens_.next().text == "in") tokens_.Accept("not");
  return tokens_.AcceptAny({"==", "!=", "<", "<=", ">", ">=", "in"});
}

// The outermost operator is the last of those that bind loosest, or the first of a run of `**`.
PythonExpression ExpressionParser::Arithmetic() {
  const size_t begin = Here();
  const bool starts_with_sign = tokens_.SeesAny({"+", "-", "~"});
  PythonExpression so_far = Operand();
  std::optional<int> loosest;
  size_t right_side_begin = 0;
  while (const int precedence = PrecedenceOf(tokens_.current().text)) {
    const size_t mark = Here();
    tokens_.Advance();
    const size_t right_with_parentheses = Here();
    const PythonExpression right = Operand();
    if (!loosest || (precedence <= *loosest && precedence != kPowerPrecedence)) {
      loosest = precedence;
      right_side_begin = right_with_parentheses;
      so_far = {Kind::kBinary, begin, 0, so_far.kind, so_far.end, mark, right.begin};
    } else {
      so_far.right_begin = right_side_begin;  // Its first operand's parentheses are now inside it.
    }
    so_far.end = tokens_.passed_end();
  }
  return starts_with_sign && loosest == kPowerPrecedence ? Other(begin) : so_far;
}

PythonExpression ExpressionParser::Operand() {
  const size_t begin = Here();
  bool prefixed = false;
  while (tokens_.AcceptAny({"+", "-", "~"})) prefixed = true;
  if (tokens_.Accept("await")) prefixed = true;
  const PythonExpression primary = Primary();
  return prefixed ? Other(begin) : primary;
}

PythonExpression ExpressionParser::Primary() {
  const Nesting nesting(depth_, tokens_);
  const size_t begin = Here();
  PythonExpression so_far = Atom();
  while (true) {
    const size_t mark = Here();
    if (tokens_.Accept(".")) {
      tokens_.ExpectName();
      so_far = Other(begin);
    } else if (tokens_.Accept("(")) {
      Arguments();
      tokens_.Expect(")");
      so_far = {Kind::kCall, begin, tokens_.passed_end(), so_far.kind, so_far.end, mark};
    } else if (tokens_.Accept("[")) {
      const size_t index_end = Sequence(&ExpressionParser::Slice).end;
      tokens_.Expect("]");
      so_far = {Kind::kSubscript, begin, tokens_.passed_end(), so_far.kind, so_far.end, mark};
      so_far.index_end = index_end;
    } else {
      return so_far;
    }
  }
}

PythonExpression ExpressionParser::Atom() {
  const size_t begin = Here();
  if (tokens_.SeesName()) {
    tokens_.Advance();
    return {Kind::kName, begin, tokens_.passed_end()};
  }
  if (tokens_.current().kind == TokenKind::kString) return Strings();
  if (tokens_.Sees("(")) return Parenthesized();
  if (tokens_.Accept("[")) {
    Items(/*in_braces=*/false);
    tokens_.Expect("]");
  } else if (tokens_.Accept("{")) {
    Items(/*in_braces=*/true);
    tokens_.Expect("}");
  } else if (tokens_.current().kind == TokenKind::kNumber) {
    tokens_.Advance();
  } else if (!tokens_.AcceptAny({"None", "True", "False", "..."})) {
    tokens_.Fail();
  }
  return Other(begin);
}

PythonExpression ExpressionParser::Strings() {
  const auto sees_bytes = [&] {
    const std::string_view text = tokens_.current().text;
    return text.find_first_of("bB") < text.find_first_of("'\"");
  };
  const size_t begin = Here();
  const bool bytes = sees_bytes();
  while (tokens_.current().kind == TokenKind::kString && sees_bytes() == bytes) tokens_.Advance();
  return Other(begin);
}

PythonExpression ExpressionParser::Parenthesized() {
  const size_t begin = Here();
  tokens_.Advance();
  if (tokens_.Accept(")")) return Other(begin);
  const bool starred = tokens_.Sees("*");
  const PythonExpression first = tokens_.Sees("yield") ? List() : Named();
  if (!starred && tokens_.Accept(")")) return first;
  if (!AcceptComprehension()) {
    tokens_.Expect(",");
    while (SeesExpression()) {
      Named();
      if (!tokens_.Accept(",")) break;
    }
  }
  tokens_.Expect(")");
  return Other(begin);
}

PythonExpression ExpressionParser::Slice() {
  const size_t begin = Here();
  if (!tokens_.Sees(":")) {
    const PythonExpression index = Named();
    if (!tokens_.Sees(":")) return index;
  }
  for (int colons = 0; colons < 2 && tokens_.Accept(":"); ++colons) {
    if (SeesExpression()) Single();
  }
  return Other(begin);
}

void ExpressionParser::Arguments() {
  while (!tokens_.Sees(")")) {
    if (tokens_.next().text == "=") {
      tokens_.ExpectName();
      tokens_.Advance();
      Single();
    } else if (tokens_.Accept("**")) {
      Single();
    } else {
      Named();
    }
    if (AcceptComprehension() || !tokens_.Accept(",")) return;
  }
}

// The inside of a list, a set or a dictionary.
void ExpressionParser::Items(bool in_braces) {
  for (bool first = true; !tokens_.SeesAny({"]", "}"}); first = false) {
    if (in_braces && tokens_.Accept("**")) {
      Arithmetic();
    } else {
      Named();
      if (in_braces && tokens_.Accept(":")) Single();
    }
    if ((first && AcceptComprehension()) || !tokens_.Accept(",")) return;
  }
}

PythonExpression ExpressionParser::Target() {
  tokens_.Accept("*");
  return Primary();
}

bool ExpressionParser::AcceptComprehension() {
  if (!tokens_.SeesAny({"for", "async"})) return false;
  while (tokens_.SeesAny({"for", "async"})) {
    tokens_.Accept("async");
    tokens_.Expect("for");
    Sequence(&ExpressionParser::Target);
    tokens_.Expect("in");
    do {
      Logic();
    } while (tokens_.Accept("if"));
  }
  return true;
}

}  // namespace treefall
