#include "analysis/render/json/json_format.h"

#include <gmock/gmock.h>
#include <google/protobuf/text_format.h>
#include <gtest/gtest.h>
#include <simdjson.h>

#include <map>
#include <sstream>
#include <type_traits>

#include "analysis/json/reader.h"
#include "analysis/render/json/issue_json.h"

namespace treefall {
namespace {

using ::testing::HasSubstr;

template <typename Message>
Message Parse(const std::string& text) {
  Message message;
  EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(text, &message));
  return message;
}

// Json::Parse repairs some invalid input, so simdjson's validating parser is the judge.
bool IsStrictJson(const std::string& text) {
  static simdjson::dom::parser parser;
  return parser.parse(text).error() == simdjson::SUCCESS;
}

Json ParseStrictly(const std::string& text) {
  EXPECT_TRUE(IsStrictJson(text)) << text;
  return Json::Parse(text).value();
}

Json ReportJson(const std::string& text) {
  return ParseStrictly(FormatJson(Parse<v1::Report>(text)));
}

// Spells a value so that equal values give equal text, whatever the order of their fields.
std::string Canonical(const Json& json) {
  if (json.is_null()) return "null";
  if (json.kind() == Json::Kind::kString) return testing::PrintToString(json.text());
  if (json.kind() != Json::Kind::kList && !json.is_object()) return json.text();
  // The items of a list all have an empty name, so they keep their order.
  std::multimap<std::string, std::string> items;
  for (const Json& item : json.items()) items.emplace(item.name(), Canonical(item));
  std::string text = json.is_object() ? "object(" : "list(";
  for (const auto& [name, value] : items) text.append(name).append("=").append(value).append(" ");
  return text + ")";
}

// Follows a path of field names and list indexes. Unlike Json's operator[], it fails the test if a
// step is missing, so that an absent field cannot pass for null.
Json At(const Json& json) { return json; }
template <typename Step, typename... Rest>
Json At(const Json& json, Step step, Rest... rest) {
  size_t index = 0;
  if constexpr (std::is_integral_v<Step>) {
    EXPECT_EQ(json.kind(), Json::Kind::kList);
    index = step;
  } else {
    while (index < json.items().size() && json.items()[index].name() != step) ++index;
  }
  if (index < json.items().size()) return At(json.items()[index], rest...);
  ADD_FAILURE() << "no " << step << " in " << Canonical(json);
  return json;
}

MATCHER_P(IsJson, text, "") {
  *result_listener << Canonical(arg);
  return Canonical(arg) == Canonical(ParseStrictly(text));
}

TEST(JsonFormatTest, WhatIsUnknownIsNull) {
  EXPECT_THAT(ReportJson(R"(id: "\x01\xab" project: "p" time_unix_nanos: 1500000999
                          exceptions { type: "E" stack: 0 } stacks { frames { file: "a.py" } })"),
              IsJson(R"({"id": "01ab", "project": "p", "time": "1970-01-01T00:00:01.500000Z",
      "level": "error", "type": "E", "message": "", "host": null, "release": null,
      "environment": null, "runtime": {"name": null, "version": null}, "pid": null,
      "mechanism": null, "tags": {}, "fingerprint": null, "issues": [], "signal": null, "trail": [],
      "trail_off": null, "fault_address": null, "modules": [], "gaps": [],
      "diagnosis": [], "deadlocks": [], "registers": null, "instruction": null,
      "null_pointer": null, "tasks": [],
      "enclosing": [], "threads": [], "breadcrumbs": [], "cuts": {}, "details": {},
      "user": null, "request": null, "trace_id": null, "repeats": 0, "last_repeat": null,
      "exceptions": [{"type": "E", "module": null, "message": "", "notes": [], "suggestion": null,
        "syntax_error": null, "task": null, "crossings": [], "cause": null, "context": null,
        "suppress_context": false, "children": [], "children_omitted": 0, "stack_text": null,
        "frames": [{"file": "a.py", "function": null, "module": null, "language": null,
          "in_app": false, "line": null, "end_line": null, "column": null, "end_column": null,
          "source": null, "source_changed": false, "source_cut": false, "locals": null,
          "repeats": 0, "omitted_before": 0, "generated": null, "remap_doubt": null,
          "source_column": null, "address": null, "build_id": null, "inlined": false,
          "synthetic": false}]}]})"));
}

TEST(JsonFormatTest, ZeroIsAnIndexAndAPositionLikeAnyOther) {
  const Json exception = At(ReportJson(R"(exceptions { stack: 0 cause: 0 context: 0 }
                                       stacks { frames { line: 0 column: 0 } })"),
                            "exceptions", 0);
  EXPECT_THAT(At(exception, "cause"), IsJson("0"));
  EXPECT_THAT(At(exception, "context"), IsJson("0"));
  EXPECT_THAT(At(exception, "frames", 0, "line"), IsJson("0"));
  EXPECT_THAT(At(exception, "frames", 0, "column"), IsJson("0"));
}

TEST(JsonFormatTest, TheTaskIsTheOutermost) {
  const Json report = ReportJson(R"(
      enclosing { type: "Group" stack: 0 } stacks { frames { file: "a.py" } }
      exceptions { crossings { kind: KIND_THREAD } crossings { kind: KIND_TASK frame: 1 name: "a" }
                   crossings { kind: KIND_TASK frame: 2 name: "b" } })");
  EXPECT_THAT(At(report, "exceptions", 0, "task"), IsJson(R"("a")"));
  EXPECT_THAT(At(report, "exceptions", 0, "crossings", 0),
              IsJson(R"({"kind": "thread", "frame": 0, "name": null})"));
  EXPECT_THAT(At(report, "enclosing", 0, "frames", 0, "file"), IsJson(R"("a.py")"));
}

TEST(JsonFormatTest, ATreeHasOneLinePerNode) {
  std::istringstream text(FormatJsonLines(Parse<v1::Tree>(R"(
      nodes { count: 5 file: "a.py" function: "f" line: 0 crossing: KIND_TASK tasks: "t" }
      nodes { count: 5 parent: 0 type: "Group" messages: "\xff" }
      nodes { count: 2 parent: 1 type: "E" })")));
  std::vector<Json> nodes;
  for (std::string line; std::getline(text, line);) nodes.push_back(ParseStrictly(line));
  ASSERT_EQ(nodes.size(), 3);
  EXPECT_THAT(nodes[0],
              IsJson(R"({"node": 0, "parent": null, "file": "a.py", "function": "f", "line": 0,
      "count": 5, "module": null, "in_app": false, "cycle_frames": 0, "cycle_turns": 0,
      "omitted_before": 0, "crossing": "task", "tasks": ["t"], "more_tasks": false})"));
  EXPECT_THAT(nodes[1],
              IsJson(R"({"node": 1, "parent": 0, "file": null, "function": null, "line": null,
      "count": 5, "module": null, "type": "Group", "messages": ["\\xff"], "more_messages": false,
      "children_omitted": 3, "omitted_before": 0, "crossing": null, "tasks": [],
      "more_tasks": false})"));
}

TEST(JsonFormatTest, TheTitleComesFromTheFirstLeaf) {
  const Json report = ReportJson(R"(exceptions { type: "ExceptionGroup" children: [1, 1] }
                                    exceptions { type: "KeyError" message: "'sku'" })");
  EXPECT_THAT(At(report, "type"), IsJson(R"("KeyError")"));
  EXPECT_THAT(At(report, "message"), IsJson(R"("'sku'")"));
  EXPECT_THAT(At(report, "exceptions", 0, "children"), IsJson("[1, 1]"));
}

TEST(JsonFormatTest, SourceIsTheLineAsWrittenUnlessTheFileChanged) {
  const Json frames = At(ReportJson(R"(
      sources { hash: "h" text: "\t x = 1 \r\n\n" }
      exceptions { stack: 0 }
      stacks {
        frames { source: "h" line: 1 }
        frames { source: "h" line: 2 }
        frames { source: "h" line: 3 source_state: SOURCE_STATE_CUT }
        frames { source: "h" line: 1 source_state: SOURCE_STATE_MISMATCHED }
      })"),
                         "exceptions", 0, "frames");
  EXPECT_THAT(At(frames, 0, "source"), IsJson(R"("\t x = 1 ")"));
  EXPECT_THAT(At(frames, 1, "source"), IsJson(R"("")"));
  EXPECT_THAT(At(frames, 2, "source"), IsJson("null"));
  EXPECT_THAT(At(frames, 2, "source_cut"), IsJson("true"));
  EXPECT_THAT(At(frames, 3, "source"), IsJson("null"));
  EXPECT_THAT(At(frames, 3, "source_changed"), IsJson("true"));
}

TEST(JsonFormatTest, LocalsBelongToAnExceptionThoughItsStackIsShared) {
  const Json exceptions = At(ReportJson(R"(
      exceptions { stack: 0 locals { frame: 1 variables { name: "n" value: "1" } } }
      exceptions { stack: 0 }
      stacks { frames {} frames {} })"),
                             "exceptions");
  EXPECT_THAT(At(exceptions, 0, "frames", 0, "locals"), IsJson("null"));
  EXPECT_THAT(At(exceptions, 0, "frames", 1, "locals"), IsJson(R"({"n": "1"})"));
  EXPECT_THAT(At(exceptions, 1, "frames", 1, "locals"), IsJson("null"));
}

TEST(JsonFormatTest, AnyTwoBytesGiveValidJsonAndValidTextComesBack) {
  for (int both = 0; both < 1 << 16; ++both) {
    v1::ReportSummary report;
    report.set_message({static_cast<char>(both >> 8), static_cast<char>(both)});
    const std::string line = FormatJson(report);
    ASSERT_TRUE(IsStrictJson(line)) << both;
    if ((both & 0x8080) == 0) {
      const Json parsed = Json::Parse(line).value();
      ASSERT_EQ(parsed["message"].kind(), Json::Kind::kString);
      ASSERT_EQ(parsed["message"].text(), report.message());
    }
  }
}

TEST(JsonFormatTest, TextThatIsNotUnicodeGetsBackslashEscapes) {
  const Json issue = ParseStrictly(FormatJson(Parse<v1::Issue>(R"(message: "é\xff\xed\xb2\x80")")));
  EXPECT_THAT(At(issue, "message"), IsJson(R"("é\\xff\\udc80")"));
}

TEST(JsonFormatTest, ControlsNeverReachATerminalRaw) {
  EXPECT_THAT(FormatJson(Parse<v1::Issue>(R"(message: "\x1b\x7f\u009b\u2028\u202e")")),
              HasSubstr(R"("\u001b\u007f\u009b\u2028\u202e")"));
}

TEST(JsonFormatTest, ASyntaxErrorsLineIsANumberOrNull) {
  const Json error =
      At(ReportJson(R"(exceptions { syntax_error { line: "3" end_line: "x" offset: 2 } }
                                )"),
         "exceptions", 0, "syntax_error");
  EXPECT_THAT(At(error, "line"), IsJson("3"));
  EXPECT_THAT(At(error, "end_line"), IsJson("null"));
  EXPECT_THAT(At(error, "offset"), IsJson("2"));
}

}  // namespace
}  // namespace treefall
