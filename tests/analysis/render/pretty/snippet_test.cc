#include "analysis/render/pretty/snippet.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

namespace treefall {
namespace {

struct Range {
  int64_t line = 1;
  int64_t end_line = 1;
  std::optional<int64_t> column;
  std::optional<int64_t> end_column;
};

// The result starts with a newline, so that an expected raw string can too.
std::string Draw(const std::string& text, const Range& range, int context = 0, int width = 80) {
  v1::Source source;
  source.set_text(text);
  const SourceLines lines(source);
  Page page(width, false);
  DrawSnippet({lines, {}, range.line, range.end_line, range.column, range.end_column, context},
              page);
  return "\n" + std::move(page).Finish();
}

std::string DrawMarking(const std::string& text, const std::string& part, int width = 80) {
  const auto column = static_cast<int64_t>(text.find(part));
  return Draw(text, {1, 1, column, column + std::ssize(part)}, 0, width);
}

TEST(SnippetTest, ShowsContextButNoBlankLinesAtItsEdges) {
  EXPECT_EQ(Draw("\na = 1\r\nb = a / 0\r\n\nc = 3\nd = 4\n", {3, 3, 4, 9}, 2), R"(
    2 │ a = 1
>   3 │ b = a / 0
      │     ^^^^^
    4 │
    5 │ c = 3
)");
}

TEST(SnippetTest, TheMarkCountsCellsNotBytes) {
  EXPECT_EQ(DrawMarking("\tf('é日🙂',\td['本'])", "d['本']"), R"(
>   1 │     f('é日🙂',  d['本'])
      │                 ^^^^^^^
)");
  EXPECT_EQ(DrawMarking("'\x1b\f' + x", "x"), R"(
>   1 │ '\x1b\x0c' + x
      │              ^
)");
}

TEST(SnippetTest, ARangeOfManyLinesKeepsItsEnds) {
  EXPECT_EQ(Draw("x = f(\n  1,\n\n  3,\n  4,\n  5,\n  6,\n) + 1\n", {1, 8, 4, 1}), R"(
>   1 │ x = f(
      │     ^^
>   2 │   1,
      │   ^^
>   3 │
      ┆ 2 more lines
>   6 │   5,
      │   ^^
>   7 │   6,
      │   ^^
>   8 │ ) + 1
      │ ^
)");
}

TEST(SnippetTest, ALongLineIsAWindowAroundTheMark) {
  const std::string filler(1 << 20, 'a');
  EXPECT_EQ(DrawMarking(filler + " d[k] " + filler, "d[k]", 30), R"(
>   1 │ …aaaaaaaa d[k] aaaaaa…
      │           ^^^^
)");
  EXPECT_EQ(DrawMarking(filler + " d[k]", "d[k]", 30), R"(
>   1 │ …aaaaaaaaaaaaaaaa d[k]
      │                   ^^^^
)");
}

TEST(SnippetTest, TheMarkIsVisibleAndAlignedAtEveryWidth) {
  for (int width = 24; width < 60; ++width) {
    for (int before = 0; before < 40; ++before) {
      std::string text = "d[k]";
      for (int i = 0; i < before; ++i) text = std::string("日").append(text).append("日");
      const std::string drawn = DrawMarking(text, "d[k]", width).substr(1);
      const std::string code = drawn.substr(0, drawn.find('\n'));
      const std::string carets = drawn.substr(code.size() + 1);
      ASSERT_THAT(code, testing::HasSubstr("d[k]")) << width;
      ASSERT_LE(TextLine(Style::kPlain, code).width(), width) << drawn;
      ASSERT_EQ(TextLine(Style::kPlain, code.substr(0, code.find("d[k]"))).width(),
                TextLine(Style::kPlain, carets.substr(0, carets.find("^^^^\n"))).width())
          << drawn;
    }
  }
}

TEST(SnippetTest, DeepIndentationIsRemovedBeforeCodeIsCut) {
  EXPECT_EQ(DrawMarking(std::string(40, ' ') + "return d[k]", "d[k]", 40), R"(
>   1 │ return d[k]
      │        ^^^^
)");
}

TEST(SnippetTest, AMarkWithNoEndRunsToTheEndOfTheLine) {
  EXPECT_EQ(Draw("x = a + b  \n", {1, 1, 4}), "\n>   1 │ x = a + b\n      │     ^^^^^\n");
}

TEST(SnippetTest, PositionsOutsideTheSourceAreHarmless) {
  EXPECT_EQ(Draw("ab\n", {0, 0, 0, 1}), "\n");
  EXPECT_EQ(Draw("ab\n", {2, 2, 0, 1}), "\n");
  EXPECT_EQ(Draw("ab\n", {1, 1, 99, -5}), "\n>   1 │ ab\n      │   ^\n");
  EXPECT_EQ(Draw("ab\n", {1, 99, -3, 1}), "\n>   1 │ ab\n      │ ^^\n");
}

}  // namespace
}  // namespace treefall
