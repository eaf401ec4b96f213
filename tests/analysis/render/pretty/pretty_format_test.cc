#include "analysis/render/pretty/pretty_format.h"

#include <gmock/gmock.h>
#include <google/protobuf/text_format.h>
#include <gtest/gtest.h>

#include <sstream>

#include "analysis/render/pretty/terminal_text.h"

namespace treefall {
namespace {

using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::Not;

constexpr int kMany = 100'000;

v1::Report Parse(const std::string& text) {
  v1::Report report;
  EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(text, &report));
  return report;
}

TEST(PrettyFormatTest, TellsCausesFromContextsOldestFirst) {
  EXPECT_THAT(FormatPretty(Parse(R"(exceptions { type: "C" cause: 1 context: 1 }
                                    exceptions { type: "B" context: 2 }
                                    exceptions { type: "A" context: 3 suppress_context: true }
                                    exceptions { type: "Hidden" message: "why" })")),
              EndsWith(R"(
A
  suppressed context: Hidden: why

▼ While that was being handled, this was raised:

B

▼ That was the direct cause of this:

C
)"));
}

TEST(PrettyFormatTest, DrawsASharedMemberAndASharedStackOnce) {
  EXPECT_THAT(FormatPretty(Parse(R"(
      exceptions { type: "Group" children: [1, 2, 1] children_omitted: 4 }
      exceptions { type: "A" stack: 0 }
      exceptions { type: "B" stack: 0 locals { frame: 1 variables { name: "n" value: "2" } } }
      stacks { frames { file: "a.py" line: 1 function: "f" in_app: true }
               frames { file: "a.py" line: 5 function: "g" in_app: true } })")),
              EndsWith(R"(
Group
│
├─ member 1 of 7
│  a.py:1 in f
│
│  a.py:5 in g
│
│  A
│
├─ member 2 of 7
│  ··· the same frames as in member 1
│  a.py:5 in g
│        • n = 2
│  B
│
├─ member 3 of 7
│  A
│    the same exception as in member 1
│
└─ 4 more members cut by the agent's limit
)"));
}

TEST(PrettyFormatTest, EndsOnCycles) {
  const std::string text = FormatPretty(Parse(R"(exceptions { type: "A" cause: 1 children: 0 }
                                                 exceptions { type: "B" context: 0 })"));
  EXPECT_THAT(text, HasSubstr("A\n  the same exception as below\n"));
  EXPECT_THAT(text, EndsWith("the same exception as above\n"));
}

TEST(PrettyFormatTest, NeverShowsASourceThatChanged) {
  const std::string text = FormatPretty(Parse(R"(
      sources { hash: "h" text: "stale()\n" }
      exceptions { stack: 0 }
      stacks { frames { source: "h" line: 1 source_state: SOURCE_STATE_MISMATCHED } })"));
  EXPECT_THAT(text, HasSubstr("the file changed after it was loaded"));
  EXPECT_THAT(text, Not(HasSubstr("stale")));
}

TEST(PrettyFormatTest, MarksASyntaxErrorByCharacters) {
  EXPECT_THAT(FormatPretty(Parse(R"(exceptions { type: "SyntaxError" message: "bad, in f at line 7"
      syntax_error { filename: "f" line: "7" offset: 9 text: "é日 = 1 +* 2\n" msg: "bad" } })")),
              EndsWith(R"(
>   7 │ é日 = 1 +* 2
      │          ^

SyntaxError: bad
)"));
}

// Puts `text` in every field that holds text, with one of each message below it.
void FillWith(const std::string& text, google::protobuf::Message& message) {
  using Field = google::protobuf::FieldDescriptor;
  const auto& fields = *message.GetReflection();
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const Field* field = message.GetDescriptor()->field(i);
    if (field->cpp_type() == Field::CPPTYPE_MESSAGE) {
      FillWith(text, field->is_repeated() ? *fields.AddMessage(&message, field)
                                          : *fields.MutableMessage(&message, field));
    } else if (field->cpp_type() == Field::CPPTYPE_STRING && field->is_repeated()) {
      fields.AddString(&message, field, text);
    } else if (field->cpp_type() == Field::CPPTYPE_STRING) {
      fields.SetString(&message, field, text);
    }
  }
}

v1::Report ReportFullOf(const std::string& text) {
  v1::Report report;
  FillWith(text, report);
  report.mutable_exceptions(0)->set_stack(0);
  report.mutable_threads(0)->set_stack(0);
  report.mutable_threads(0)->set_crashed(true);
  report.mutable_stacks(0)->mutable_frames(0)->set_line(1);
  return report;
}

TEST(PrettyFormatTest, EscapesEveryField) {
  const std::string text = FormatPretty(ReportFullOf("\x1b[2J\r\a\xc2\x9b\xff"));
  EXPECT_THAT(text, HasSubstr(R"(>   1 │ \x1b[2J\r\x07\x9b\xff)"));
  EXPECT_EQ(text, EscapeControls(text, "\n"));
}

TEST(PrettyFormatTest, FitsTheTerminalHoweverLongEachFieldIs) {
  std::string wide;
  for (int i = 0; i < 100; ++i) wide += "日本a";
  for (const int width : {40, 41, 80, 133}) {
    std::istringstream lines(FormatPretty(ReportFullOf(wide), {.width = width}));
    for (std::string line; std::getline(lines, line);) {
      EXPECT_LE(TextLine(Style::kPlain, line).width(), width) << line;
    }
  }
}

TEST(PrettyFormatTest, GrowsLinearlyWhateverTheShapeOfTheGraph) {
  const struct {
    const char* name;
    void (*link)(v1::Report&, int from);
  } shapes[] = {
      {"chain", [](v1::Report& r, int i) { r.mutable_exceptions(i)->set_context(i + 1); }},
      {"wide", [](v1::Report& r, int i) { r.mutable_exceptions(0)->add_children(i + 1); }},
      {"deep, each member twice",
       [](v1::Report& r, int i) {
         r.mutable_exceptions(i)->add_children(i + 1);
         r.mutable_exceptions(i)->add_children(i + 1);
       }},
  };
  for (const auto& [name, link] : shapes) {
    SCOPED_TRACE(name);
    v1::Report report;
    v1::Stack& stack = *report.add_stacks();
    for (int i = 0; i < 5000; ++i) stack.add_frames()->set_line(i);
    for (int i = 0; i < kMany; ++i) report.add_exceptions()->set_stack(0);
    for (int i = 0; i + 1 < kMany; ++i) link(report, i);
    report.mutable_exceptions(kMany - 1)->set_type("TheLast");
    const std::string text = FormatPretty(report);
    EXPECT_NE(text.find("TheLast", text.find("Traceback")), std::string::npos);
    EXPECT_LT(text.size(), size_t{1000} * kMany);
  }
}

}  // namespace
}  // namespace treefall
