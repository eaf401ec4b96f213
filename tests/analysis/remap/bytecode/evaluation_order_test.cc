#include "analysis/remap/bytecode/evaluation_order.h"

#include <gtest/gtest.h>

#include <string>

namespace treefall {
namespace {

// Each scope's keys, with a bar and its function before all but the first.
std::string Order(std::string_view line, bool inlined = false) {
  std::string shown;
  const std::vector<CodeScope> scopes = InEvaluationOrder(PythonStatementAt(line, 1), inlined);
  for (const CodeScope& scope : scopes) {
    if (&scope != scopes.data()) shown += " |" + std::string(scope.function);
    for (const Operand& operand : scope.operands) shown += (shown.empty() ? "" : " ") + operand.key;
  }
  return shown;
}

TEST(EvaluationOrderTest, FollowsTheCompilerRatherThanTheText) {
  const struct {
    const char *line, *order;
  } kCases[] = {
      {"a = b.c = d(e, f=g)", "d e g a b .c"},
      {"a.b += 1", "a .b 0 .b"},
      {"x = a if b else c", "b a c x"},
      {"for a, b in c: d(a)", "c a b d a"},
      {"if (n := f()): raise E('x' 'y')", "f n E \" <raise>"},
      {"from m import a as b, c", "<import> .a b .c c"},
      {"f'{a.b}'", "\" a .b \""},
      {"def f(a, b=c): return a", "c <code> f | a"},
      {"class A(b): c = d", "<class> <code> b A | d c"},
      {"k = lambda a=b: a.c", "b <code> k |<lambda> a .c"},
      {"[a for b in c if d]", "<code> c |<listcomp> b d a"},
  };
  for (const auto& [line, order] : kCases) EXPECT_EQ(Order(line), order) << line;
}

TEST(EvaluationOrderTest, OnlyAGeneratorKeepsItsScopeWhereComprehensionsAreInlined) {
  EXPECT_EQ(Order("{a: b for c in d}", true), "d c a b");
  EXPECT_EQ(Order("f(a for b in c)", true), "f <code> c |<genexpr> b a");
}

TEST(EvaluationOrderTest, EveryPrefixOfALineGivesOnlyItsOwnTokens) {
  const std::string line = "def f(a=lambda b={1: 2}: b): from . import (x as y); z += f'{[q!r}' if";
  for (size_t start = 0; start < line.size(); ++start) {
    for (size_t size = 1; start + size <= line.size(); ++size) {
      const std::string part = line.substr(start, size);
      for (const CodeScope& scope : InEvaluationOrder(PythonStatementAt(part, 1), false)) {
        for (const Operand& operand : scope.operands) {
          ASSERT_GE(operand.text.data(), part.data());
          ASSERT_LE(operand.text.data() + operand.text.size(), part.data() + part.size());
        }
      }
    }
  }
}

TEST(EvaluationOrderTest, LeavesOutWhatNestsTooDeeply) {
  EXPECT_EQ(Order("f" + std::string(50'000, '(') + "x" + std::string(50'000, ')')), "f");
}

}  // namespace
}  // namespace treefall
