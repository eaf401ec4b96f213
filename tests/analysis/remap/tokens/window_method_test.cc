#include "analysis/remap/tokens/window_method.h"

#include <gtest/gtest.h>

#include "tests/analysis/remap/tokens/spans.h"

namespace treefall {
namespace {

int32_t LineOf(WindowMethod& method, const TextSpan& span) {
  return method.Find(span).value_or(AlignedSpan{}).span.line;
}

TEST(WindowMethodTest, TellsEqualTokensApartByTheirNeighbours) {
  constexpr std::string_view kGenerated = "b = [n, 2]; a = f(n) + 1";
  WindowMethod method(kGenerated, "a = f(n) + 1\nb = [n, 2]\n");
  EXPECT_EQ(LineOf(method, SpanOf(kGenerated, "n, 2")), 2);
  EXPECT_EQ(LineOf(method, SpanOf(kGenerated, "n)")), 1);
}

TEST(WindowMethodTest, GivesEachSourceTokenToItsBestMatchAlone) {
  WindowMethod method("trace n\ny = f(n)", "y = f(n)");
  EXPECT_EQ(LineOf(method, {1, 6}), 0);
  EXPECT_EQ(LineOf(method, {2, 6}), 1);
}

TEST(WindowMethodTest, CannotFollowARenamedWord) {
  WindowMethod method("y = f(a)", "y = f(amount)");
  EXPECT_EQ(LineOf(method, {1, 6}), 0);
}

}  // namespace
}  // namespace treefall
