// Tests the cases for which no interpreter can be the oracle: Treefall's own markers, releases that
// are rarely installed, and reports that no agent sends. tests/e2e/test_render.py has the rest.

#include "analysis/render/python/python_format.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <array>
#include <limits>
#include <random>
#include <string>

namespace treefall {
namespace {

using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::Not;

constexpr int32_t kHuge = std::numeric_limits<int32_t>::max();
constexpr char kHeader[] = "  File \"app.py\", line 1, in f\n";

class FormatPythonTest : public ::testing::Test {
 protected:
  FormatPythonTest() {
    Use("3.13.0");
    AddException().set_stack(0);
    report_.add_stacks();
    report_.add_sources()->set_hash("hash");
  }

  void Use(const char* version) { report_.mutable_origin()->set_runtime_version(version); }
  v1::Exception& Root() { return *report_.mutable_exceptions(0); }

  v1::Exception& AddException() {
    v1::Exception& exception = *report_.add_exceptions();
    exception.set_module("builtins");
    exception.set_type("E" + std::to_string(report_.exceptions_size() - 1));
    return exception;
  }

  v1::Frame& AddFrame() {
    v1::Frame& frame = *report_.mutable_stacks(0)->add_frames();
    frame.set_file("app.py");
    frame.set_function("f");
    frame.set_line(1);
    return frame;
  }

  v1::Frame& AddFrame(const std::string& source, int column, int end_column) {
    report_.mutable_sources(0)->set_text(source);
    v1::Frame& frame = AddFrame();
    frame.set_source("hash");
    frame.set_column(column);
    frame.set_end_column(end_column);
    return frame;
  }

  std::string Text() const { return FormatPython(report_, options_); }

  v1::Report report_;
  PythonFormatOptions options_;
};

TEST_F(FormatPythonTest, AReportWithoutExceptionsIsEmpty) {
  report_.clear_exceptions();
  EXPECT_EQ(Text(), "");
}

TEST_F(FormatPythonTest, BytesThatAreNotUnicodeAreEscaped) {
  Root().set_message("\xff\xed\xb2\x80");
  EXPECT_EQ(Text(), "E0: \\xff\\udc80\n");
}

TEST_F(FormatPythonTest, ChangedSourceIsWithheld) {
  v1::Frame& frame = AddFrame("new()\n", 0, 3);
  frame.set_source_state(v1::SOURCE_STATE_CHANGED);
  EXPECT_THAT(Text(), EndsWith("in f\n    [source changed after it was loaded]\nE0\n"));
  frame.set_source_state(v1::SOURCE_STATE_MISMATCHED);
  EXPECT_THAT(Text(), EndsWith("in f\n    new()\n    ^^^\nE0\n"));
}

TEST_F(FormatPythonTest, CutSourceIsShownUpToTheCut) {
  v1::Frame& frame = AddFrame("x = g(\n", 4, 1);
  frame.set_source_state(v1::SOURCE_STATE_CUT);
  frame.set_end_line(5);
  EXPECT_THAT(Text(), EndsWith("in f\n    x = g(\nE0\n"));
  frame.set_line(2);
  EXPECT_THAT(Text(), HasSubstr("in f\n    [source cut before this line"));
}

TEST_F(FormatPythonTest, AColumnWithoutAnEndRunsToTheEndOfTheLine) {
  AddFrame("x = a + b\n", 4, 0).clear_end_column();
  EXPECT_THAT(Text(), EndsWith("    x = a + b\n        ~~^~~\nE0\n"));
}

TEST_F(FormatPythonTest, FoldedAndOmittedFramesCountAsIfTheyWereThere) {
  AddFrame();
  AddFrame().set_repeats(std::numeric_limits<uint32_t>::max());
  const std::string three = std::string("last):\n") + kHeader + kHeader + kHeader;
  EXPECT_THAT(Text(), EndsWith(three + "  [Previous line repeated 4294967294 more times]\nE0\n"));

  report_.mutable_stacks(0)->mutable_frames(1)->set_repeats(2);
  AddFrame().set_omitted_before(7);
  const std::string four = three + "  [Previous line repeated 1 more time]\n";
  EXPECT_THAT(Text(), EndsWith(four + "  [7 frames not captured]\n" + kHeader + "E0\n"));
  report_.mutable_python()->set_traceback_limit(5);
  EXPECT_THAT(Text(), EndsWith(four + "  [1 frame not captured]\nE0\n"));
  report_.mutable_python()->set_traceback_limit(3);
  EXPECT_THAT(Text(), EndsWith(three + "E0\n"));
}

TEST_F(FormatPythonTest, OmittedMembersAreCounted) {
  AddException();
  Root().add_children(1);
  Root().set_children_omitted(2);
  EXPECT_EQ(Text(),
            "  | E0\n"
            "  +-+---------------- 1 ----------------\n"
            "    | E1\n"
            "    +---------------- ... ----------------\n"
            "    | and 2 more exceptions\n"
            "    +------------------------------------\n");
  for (int i = 0; i < 19; ++i) Root().add_children(1);
  EXPECT_THAT(Text(), HasSubstr("| and 7 more exceptions\n"));
}

TEST_F(FormatPythonTest, CaretsFollowTheMicroVersion) {
  AddFrame("'漢', (a) + b\n", 7, 14);
  Use("3.11.5");
  EXPECT_THAT(Text(), EndsWith("\n         ~~^~~~~\nE0\n"));
  for (const char* version : {"3.11.6", "3.12.0"}) {
    Use(version);
    EXPECT_THAT(Text(), EndsWith("\n         ~~~~^~~\nE0\n"));
  }
  for (const char* version : {"3.11.7", "3.12.1", "3.99.0", ""}) {
    Use(version);
    EXPECT_THAT(Text(), EndsWith("\n          ~~~~^~~\nE0\n"));
  }
}

TEST_F(FormatPythonTest, LaterReleasesShowTheCauseOfAFalseException) {
  AddException();
  Root().set_cause(1);
  Root().set_is_false(true);
  Use("3.13.3");
  EXPECT_EQ(Text(), "E0\n");
  Use("3.13.4");
  EXPECT_THAT(Text(), HasSubstr("direct cause"));
}

TEST_F(FormatPythonTest, ThePromptsFilesPrintAsStdin) {
  v1::Frame& frame = AddFrame();
  frame.set_file("<stdin>-3");
  EXPECT_THAT(Text(), HasSubstr("\"<stdin>\""));
  frame.set_file("<stdin-3>");
  Use("3.14.0");
  EXPECT_THAT(Text(), HasSubstr("\"<stdin>\""));
}

TEST_F(FormatPythonTest, ASyntaxErrorsCaretsCountWidthFrom315) {
  v1::SyntaxError& error = *Root().mutable_syntax_error();
  error.set_text("漢\t字 x\n");
  error.set_offset(3);
  Use("3.14.0");
  EXPECT_THAT(Text(), HasSubstr("\n     \t^\n"));
  Use("3.15.0");
  EXPECT_THAT(Text(), HasSubstr("\n       ^^\n"));
}

TEST_F(FormatPythonTest, ASyntaxErrorsOffsetsAreBounded) {
  v1::SyntaxError& error = *Root().mutable_syntax_error();
  error.set_text("");
  error.set_offset(1);
  error.set_end_offset(std::numeric_limits<int64_t>::max());
  for (const char* version : {"3.10.13", "3.13.0"}) {
    Use(version);
    EXPECT_LT(Text().size(), 2 << 20);
  }
  error.set_offset(std::numeric_limits<int64_t>::min());
  EXPECT_THAT(Text(), Not(HasSubstr("^")));
}

TEST_F(FormatPythonTest, ALongChainPrintsWhole) {
  for (int i = 1; i < 100'000; ++i) {
    report_.mutable_exceptions(i - 1)->set_cause(i);
    AddException();
  }
  for (const char* version : {"3.9.18", "3.13.0"}) {
    Use(version);
    const std::string text = Text();
    EXPECT_TRUE(text.starts_with("E99999\n") && text.ends_with("\nE0\n"));
  }
}

TEST_F(FormatPythonTest, AGroupThatHoldsItselfStopsAtTheDepthLimit) {
  Root().add_children(0);
  EXPECT_THAT(Text(), HasSubstr("| ... (max_group_depth is 10)\n"));
}

TEST_F(FormatPythonTest, SharedMembersThatMultiplyAreCut) {
  for (int level = 0; level < 100; ++level) {
    for (int i = 0; i < 15; ++i) report_.mutable_exceptions(level)->add_children(level + 1);
    AddException();
  }
  options_.max_bytes = 100'000;
  const std::string text = Text();
  EXPECT_THAT(text, EndsWith("\n[traceback cut: it is longer than 100000 bytes]\n"));
  EXPECT_LT(text.size(), 100'100);
}

TEST_F(FormatPythonTest, RepeatsThatNeverFoldAreCut) {
  v1::Frame& frame = AddFrame();
  frame.clear_line();
  frame.set_repeats(kHuge);
  options_.max_bytes = 1000;
  EXPECT_THAT(Text(), HasSubstr("line None, in f\n[traceback cut"));
}

TEST_F(FormatPythonTest, ARangeTooLongToReadShowsItsFirstLine) {
  AddFrame("x = g(\n", 4, 1).set_end_line(kHuge);
  EXPECT_THAT(Text(), EndsWith("in f\n    x = g(\nE0\n"));
}

TEST_F(FormatPythonTest, AnyRangeOnAnyTextPrintsLittle) {
  const char* pieces[] = {"a", "é", "漢", "(",  ")",  "[",    "]",      "+",  "**", " ",
                          "#", "'", "\n", "\f", "\r", "\xff", "\u2028", "\\", "=",  "\t"};
  const int numbers[] = {-kHuge - 1, -1, 0, 0, 1, 1, 1, 2, 2, 3, 5, 8, kHuge};
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  const auto number = [&] { return numbers[random() % std::size(numbers)]; };
  for (int round = 0; round < 60'000; ++round) {
    std::string source;
    const size_t kinds = round % 2 == 0 ? 10 : std::size(pieces);
    for (size_t count = random() % 10; count > 0; --count) source += pieces[random() % kinds];
    report_.mutable_stacks(0)->clear_frames();
    v1::Frame& frame = AddFrame(source, number(), number());
    if (random() % 4 == 0) frame.set_line(number());
    frame.set_end_line(number());
    Use(std::array{"3.11.0", "3.12.1", "3.13.0"}[round % 3]);
    const std::string text = Text();
    ASSERT_TRUE(text.size() < 500 && text.ends_with("\nE0\n")) << source;
  }
}

}  // namespace
}  // namespace treefall
