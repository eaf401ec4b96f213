#include "analysis/render/pretty/terminal_text.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <clocale>
#include <cwchar>

#include "common/text/unicode.h"

namespace treefall {
namespace {

std::string Printed(const std::vector<TextLine>& lines, bool color = false) {
  std::string out;
  for (const TextLine& line : lines) line.Print(color, out);
  return out;
}

TEST(TerminalTextTest, WidthsAgreeWithTheCLibrary) {
  const locale_t utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
  ASSERT_NE(utf8, nullptr);
  const locale_t before = uselocale(utf8);
  for (const char32_t code :
       std::u32string(U"aé\u0301日本ｱＡ🙂👍🏽\u200d\ufe0fकि्\u1112\u1161\u11ab")) {
    EXPECT_EQ(FirstGlyph(EncodeText({&code, 1})).width, wcwidth(code)) << uint32_t{code};
  }
  uselocale(before);
  freelocale(utf8);
}

TEST(TerminalTextTest, EscapesControlsAndWhatIsNotUnicode) {
  const std::string text = EncodeText(U"\x1b[2J\t\r\n\x7f\x9b\x202e\x2066\x2028\xdc80é") + "\xff";
  EXPECT_EQ(EscapeControls(text), R"(\x1b[2J\t\r\n\x7f\x9b\u202e\u2066\u2028\udc80é\xff)");
  EXPECT_EQ(EscapeControls(std::string("a\0\n\t\r", 5), "\n\t"), "a\\x00\n\t\\r");
}

TEST(TerminalTextTest, AnEscapeIsAsWideAsItIsWritten) {
  EXPECT_EQ(TextLine(Style::kPlain, "\x1b日").width(), 6);
}

TEST(TerminalTextTest, ShorteningNeverSplitsAWideCharacter) {
  const TextLine line(Style::kPlain, "日本語");
  EXPECT_EQ(Printed({line.Shortened(6), line.Shortened(5), line.Shortened(4)}),
            "日本語\n日本…\n日…\n");
}

TEST(TerminalTextTest, WrapsAtSpacesAndInsideLongWords) {
  EXPECT_EQ(Printed(TextLine(Style::kPlain, "one two three abcdefghijklmnop").Wrapped(10)),
            "one two\nthree\nabcdefghij\nklmnop\n");
}

TEST(TerminalTextTest, EachColourEndsOnItsOwnLine) {
  EXPECT_EQ(Printed(TextLine(Style::kStrong, "ab cd").Wrapped(4), true),
            "\x1b[1mab\x1b[0m\n\x1b[1mcd\x1b[0m\n");
}

}  // namespace
}  // namespace treefall
