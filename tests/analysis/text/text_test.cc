#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <random>
#include <string>

#include "analysis/text/python_strings.h"
#include "analysis/text/python_version.h"
#include "analysis/text/source_lines.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

using ::testing::ElementsAre;
using namespace std::string_literals;

TEST(UnicodeTest, DecodesCharactersOfEachSizeAndLoneSurrogates) {
  EXPECT_EQ(DecodeText("aé漢🐍\xed\xb2\x80"), U"aé漢🐍"s + char32_t{0xDC80});
}

TEST(UnicodeTest, EncodingUndoesDecodingForAnyBytes) {
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  for (int round = 0; round < 20'000; ++round) {
    std::string bytes(random() % 6, '\0');
    for (char& byte : bytes) byte = static_cast<char>(random() | (round % 2 << 7));
    ASSERT_EQ(EncodeText(DecodeText(bytes)), bytes);
  }
}

TEST(UnicodeTest, EscapesOnlyWhatIsNotUnicode) {
  EXPECT_EQ(ToValidUtf8("é\0\\🐍"s), "é\0\\🐍"s);
  EXPECT_EQ(ToValidUtf8("a\xed\xa0\xbd\xed\xb8\x80z"), R"(a\ud83d\ude00z)");
  EXPECT_EQ(ToValidUtf8("\xc0\x80 \xf4\x90\x80\x80 \xe6\xbc"),
            R"(\xc0\x80 \xf4\x90\x80\x80 \xe6\xbc)");
}

TEST(PythonStringsTest, StripsAndSplitsAsPythonDoes) {
  EXPECT_EQ(Strip(U"\u3000\x1f a\u200b \x85"), U"a\u200b");
  EXPECT_THAT(SplitLines(U"a\r\nb\r\rc\fd\u2028\x1f\n"),
              ElementsAre(U"a", U"b", U"", U"c", U"d", U"\x1f"));
}

TEST(PythonStringsTest, DedentsByTheSharedIndentationAndEmptiesBlankLines) {
  EXPECT_EQ(Dedent(U"  \ta\n \n   b\n    "), U"\ta\n\n b\n");
}

TEST(PythonStringsTest, CountsACharacterThatIsCutAsOne) {
  EXPECT_EQ(CharsInBytes(U"a漢b", 2), 2);
  EXPECT_EQ(CharsInBytes(U"a漢b", 4), 2);
  EXPECT_EQ(CharsInBytes(U"a漢b", 99), 3);
}

TEST(PythonStringsTest, WidthFollowsEachVersionsUnicode) {
  constexpr char32_t kUnassigned = 0x378;
  EXPECT_TRUE(IsEastAsianWide(kUnassigned, {3, 11, 7}));
  EXPECT_FALSE(IsEastAsianWide(kUnassigned, {3, 12}));
  EXPECT_FALSE(IsEastAsianWide(U'☰', {3, 13}));
  EXPECT_TRUE(IsEastAsianWide(U'☰', {3, 14}));
  EXPECT_TRUE(IsEastAsianWide(U'☰', {4, 0}));
  EXPECT_FALSE(IsEastAsianWide(U'ｱ', {2, 7}));
}

TEST(PythonVersionTest, ReadsReleasesAndNothingElse) {
  EXPECT_EQ(ParsePythonVersion("3.12"), (PythonVersion{3, 12, 0}));
  EXPECT_EQ(ParsePythonVersion("3.14.2rc1+"), (PythonVersion{3, 14, 2}));
  for (const char* text : {"", "3", "3.", "3.x", "3.1x", "-3.1", "3.99999999999"}) {
    EXPECT_EQ(ParsePythonVersion(text), std::nullopt) << text;
  }
}

TEST(SourceLinesTest, FollowsLineEndsButStaysInsideTheText) {
  v1::Source source;
  source.set_text("a\nb\nc");
  EXPECT_EQ(SourceLines(source).Line(3), "c");
  EXPECT_EQ(SourceLines(source).Line(0), "");
  for (const int end : {4, 1, 99}) source.add_line_ends(end);
  const SourceLines lines(source);
  EXPECT_THAT((std::vector{lines.Line(1), lines.Line(2), lines.Line(3), lines.Line(4)}),
              ElementsAre("a\nb\n", "", "c", ""));
}

}  // namespace
}  // namespace treefall
