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

TEST(PrettyFormatTest, DistinguishesCausesFromContextsOldestFirst) {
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

TEST(PrettyFormatTest, DrawsAGroupAsATreeAndASharedStackOnce) {
  EXPECT_THAT(FormatPretty(Parse(R"(
      exceptions { type: "Group" children: [1, 2, 1] children_omitted: 4 }
      exceptions { type: "A" stack: 0 }
      exceptions { type: "B" stack: 0 locals { frame: 1 variables { name: "n" value: "2" } } }
      stacks { frames { file: "a.py" line: 1 function: "f" in_app: true }
               frames { file: "a.py" line: 5 function: "g" in_app: true } })"),
                           {.width = 40}),
              EndsWith(R"(
── 7 exceptions in a group ─────────────

Group          count 7
├─ f  a.py:1   count 3
│  g  a.py:5
│  ├─ #1 A  x 2
│  └─ #2 B
└─ 4 more members cut by a limit

--leaf N prints #N's whole traceback.

── #1 A ────────────────────────────────

a.py:1 in f

a.py:5 in g

A

── #2 B ────────────────────────────────

··· the same frames as in #1
a.py:5 in g
      • n = 2
B
)"));
}

TEST(PrettyFormatTest, MembersAreAlikeOnlyIfTheirCausesAre) {
  const std::string text = FormatPretty(Parse(R"(
      exceptions { type: "Group" children: [1, 2, 3] }
      exceptions { type: "E" cause: 4 }
      exceptions { type: "E" cause: 5 notes: "twice" }
      exceptions { type: "E" cause: 6 }
      exceptions { type: "Disk" message: "full" }
      exceptions { type: "Net" message: "down" }
      exceptions { type: "Disk" message: "full too" })"));
  EXPECT_THAT(text, HasSubstr(R"(
└─ E x 3
     #1 (from Disk)  x 2
     #2 (from Net)
        note: twice
)"));
  EXPECT_THAT(text, HasSubstr("#1 E, the first of 2 alike"));
  EXPECT_THAT(text, HasSubstr("Disk: full\n"));
  EXPECT_THAT(text, HasSubstr("Net: down\n"));
}

TEST(PrettyFormatTest, DrawsTheMembersOfACause) {
  EXPECT_THAT(FormatPretty(Parse(R"(exceptions { type: "Failed" cause: 1 }
                                    exceptions { type: "Group" children: [2, 3] }
                                    exceptions { type: "A" } exceptions { type: "B" })")),
              EndsWith("Group\n├─ A\n└─ B\n\n▼ That was the direct cause of this:\n\nFailed\n"));
}

TEST(PrettyFormatTest, AGroupOfOneKeepsItsCause) {
  EXPECT_THAT(FormatPretty(Parse(R"(exceptions { type: "Group" children: 1 cause: 2 }
                                    exceptions { type: "A" }
                                    exceptions { type: "Why" message: "this" })")),
              HasSubstr("Why: this\n\n▼ That was the direct cause of this:\n\nGroup\n"));
}

TEST(PrettyFormatTest, TerminatesOnCycles) {
  const std::string text = FormatPretty(Parse(R"(exceptions { type: "A" cause: 1 children: 0 }
                                                 exceptions { type: "B" context: 0 })"));
  EXPECT_THAT(text, HasSubstr("A\n  the same exception as below\n"));
  EXPECT_THAT(text, EndsWith("That was the direct cause of this:\n\nA\n"));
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

// Puts `text` in every string field, and adds one of each nested message.
void FillWith(const std::string& text, google::protobuf::Message& message, int depth = 0) {
  if (depth > 4) return;  // A remapped frame contains another frame, so the nesting is endless.
  using Field = google::protobuf::FieldDescriptor;
  const auto& fields = *message.GetReflection();
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const Field* field = message.GetDescriptor()->field(i);
    if (field->cpp_type() == Field::CPPTYPE_MESSAGE) {
      FillWith(text,
               field->is_repeated() ? *fields.AddMessage(&message, field)
                                    : *fields.MutableMessage(&message, field),
               depth + 1);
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
  report.mutable_exceptions(0)->mutable_crossings(0)->set_kind(v1::Crossing::KIND_TASK);
  for (int i = 1; i <= 3; ++i) {
    *report.add_exceptions() = report.exceptions(0);
    report.mutable_exceptions(i)->clear_children();
    report.mutable_exceptions(i)->mutable_message()->insert(0, std::to_string(i));
    report.mutable_exceptions(0)->add_children(i);
  }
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
      {"a leaf on each level",
       [](v1::Report& r, int i) { r.mutable_exceptions(i - i % 2)->add_children(i + 1); }},
      {"groups as causes, with one member",
       [](v1::Report& r, int i) {
         r.mutable_exceptions(i)->add_children(kMany - 1);
         r.mutable_exceptions(i)->set_cause(i + 1);
       }},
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
    EXPECT_NE(text.find("TheLast", text.find("──")), std::string::npos);
    EXPECT_LT(text.size(), size_t{1000} * kMany);
  }
}

}  // namespace
}  // namespace treefall
