#include "ui-cli/terminal/table.h"

#include <gtest/gtest.h>

namespace treefall::cli {
namespace {

std::string Table(int width) {
  const auto cell = [](const char* text) { return TextLine(Style::kPlain, text); };
  return "\n" + FormatTable({{.heading = "ID"},
                             {.heading = "N", .right_aligned = true},
                             {.heading = "ERROR", .min_width = 8},
                             {.heading = "HOST", .optional = true}},
                            {{cell("a1"), cell("7"), cell("日本語のエラー"), cell("web-1")},
                             {cell("b2"), cell("120"), cell("two\nlines"), cell("")}},
                            width, false);
}

TEST(FormatTableTest, AlignsByCellsAndKeepsARowOnOneLine) {
  EXPECT_EQ(Table(0), R"(
ID    N  ERROR           HOST
a1    7  日本語のエラー  web-1
b2  120  two\nlines
)");
}

TEST(FormatTableTest, ShortensBeforeItDropsAColumn) {
  EXPECT_EQ(Table(24), R"(
ID    N  ERROR     HOST
a1    7  日本語…   web-1
b2  120  two\nli…
)");
  EXPECT_EQ(Table(23), R"(
ID    N  ERROR
a1    7  日本語のエラー
b2  120  two\nlines
)");
}

TEST(FormatTableTest, NeverShortensAnId) {
  EXPECT_EQ(Table(1), R"(
ID    N  ERROR
a1    7  日本語…
b2  120  two\nli…
)");
}

}  // namespace
}  // namespace treefall::cli
