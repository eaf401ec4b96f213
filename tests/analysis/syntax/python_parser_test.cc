#include "analysis/syntax/python_parser.h"

#include <gtest/gtest.h>

#include <string>

namespace treefall {
namespace {

using Kind = PythonExpression::Kind;

// The source with "▸" before its outermost operator or bracket; "none" if it has no such thing.
std::string Marked(std::string source) {
  const std::optional<PythonModule> module = ParseSimpleStatements(source);
  if (!module) return "invalid";
  const PythonExpression& value = module->first.value;
  if (value.kind == Kind::kOther || value.kind == Kind::kName) return "none";
  return source.insert(value.mark, "▸");
}

TEST(ParseSimpleStatementsTest, FindsTheOutermostOperatorOrBracket) {
  for (const std::string expected :
       {"a - b ▸- c * d", "a ▸** b ** c", "-a ** b ▸* c", "a ▸** -b", "a ▸| b ^ c & d << e",
        "await a ▸** b", "((a ▸+ b))", "f(x)[1:, ::2]▸(*a, k=lambda x=1: x)", "{1: 2, **d}▸[(x)]",
        "x = [y for y, in z if y]▸[0]", "return f▸(x for x in y); import a.b as c"}) {
    std::string source = expected;
    EXPECT_EQ(Marked(source.erase(source.find("▸"), sizeof("▸") - 1)), expected);
  }
}

TEST(ParseSimpleStatementsTest, OtherExpressionsHaveNoMark) {
  for (const char* source : {"-a ** b", "a + b < c", "not a + b", "f(x).y", "a + b,", "await f()",
                             "a if b else c + d", "x += f()", "x = y = f()", "# nothing"}) {
    EXPECT_EQ(Marked(source), "none") << source;
  }
}

TEST(ParseSimpleStatementsTest, RefusesWhatIsNoRunOfSimpleStatements) {
  for (const char* source : {" a + b", "a +", "a +\nb", "f(a))", "a[]", "a.if + 1", "'a' b'b' + c",
                             "if a: f()", "a + $", "a;;"}) {
    EXPECT_EQ(Marked(source), "invalid") << source;
  }
}

TEST(ParseSimpleStatementsTest, OperandsLeaveOutOnlyTheirOwnParentheses) {
  const PythonExpression alone = ParseSimpleStatements("(a) + (b)")->first.value;
  EXPECT_EQ(std::pair(alone.left_end, alone.right_begin), (std::pair<size_t, size_t>(2, 7)));
  const PythonExpression inner = ParseSimpleStatements("a*(a) + (b)*b")->first.value;
  EXPECT_EQ(std::pair(inner.left_end, inner.right_begin), (std::pair<size_t, size_t>(5, 8)));
}

TEST(ParseSimpleStatementsTest, NestsAsDeepAsCPythonAndNoDeeper) {
  const auto nested = [](int depth) {
    return std::string(depth, '(') + "a" + std::string(depth, ')');
  };
  EXPECT_TRUE(ParseSimpleStatements(nested(200)));
  EXPECT_FALSE(ParseSimpleStatements(nested(201)));
  for (const char* opening : {"(", "f(", "lambda:", "a if a else ", "[a for ", "{**", "f'{"}) {
    std::string source;
    for (int i = 0; i < 100'000; ++i) source += opening;
    EXPECT_FALSE(ParseSimpleStatements(source + "a")) << opening;
  }
}

}  // namespace
}  // namespace treefall
