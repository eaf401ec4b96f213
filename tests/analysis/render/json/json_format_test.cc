#include "analysis/render/json/json_format.h"

#include <gmock/gmock.h>
#include <google/protobuf/text_format.h>
#include <gtest/gtest.h>

#include <nlohmann/json.hpp>
#include <sstream>

#include "analysis/render/json/issue_json.h"

namespace treefall {
namespace {

using Json = nlohmann::json;
using ::testing::HasSubstr;

template <typename Message>
Message Parse(const std::string& text) {
  Message message;
  EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(text, &message));
  return message;
}

Json ReportJson(const std::string& text) {
  return Json::parse(FormatJson(Parse<v1::Report>(text)));
}

TEST(JsonFormatTest, WhatIsUnknownIsNull) {
  EXPECT_EQ(ReportJson(R"(id: "\x01\xab" project: "p" time_unix_nanos: 1500000999
                          exceptions { type: "E" stack: 0 } stacks { frames { file: "a.py" } })"),
            R"({"id": "01ab", "project": "p", "time": "1970-01-01T00:00:01.500000Z",
      "level": "error", "type": "E", "message": "", "host": null, "release": null,
      "environment": null, "runtime": {"name": null, "version": null}, "pid": null,
      "mechanism": null, "tags": {}, "fingerprint": null, "issues": [], "signal": null, "trail": [],
      "trail_off": null, "fault_address": null, "modules": [], "gaps": [],
      "enclosing": [], "threads": [], "breadcrumbs": [], "cuts": {}, "details": {},
      "exceptions": [{"type": "E", "module": null, "message": "", "notes": [], "suggestion": null,
        "syntax_error": null, "task": null, "crossings": [], "cause": null, "context": null,
        "suppress_context": false, "children": [], "children_omitted": 0, "stack_text": null,
        "frames": [{"file": "a.py", "function": null, "module": null, "language": null,
          "in_app": false, "line": null, "end_line": null, "column": null, "end_column": null,
          "source": null, "source_changed": false, "source_cut": false, "locals": null,
          "repeats": 0, "omitted_before": 0, "generated": null, "remap_doubt": null,
          "source_column": null, "address": null, "build_id": null, "inlined": false}]}]})"_json);
}

TEST(JsonFormatTest, ZeroIsAnIndexAndAPositionLikeAnyOther) {
  const Json exception = ReportJson(R"(exceptions { stack: 0 cause: 0 context: 0 }
                                       stacks { frames { line: 0 column: 0 } })")["exceptions"][0];
  EXPECT_EQ(exception["cause"], 0);
  EXPECT_EQ(exception["context"], 0);
  EXPECT_EQ(exception["frames"][0]["line"], 0);
  EXPECT_EQ(exception["frames"][0]["column"], 0);
}

TEST(JsonFormatTest, TheTaskIsTheOutermost) {
  const Json report = ReportJson(R"(
      enclosing { type: "Group" stack: 0 } stacks { frames { file: "a.py" } }
      exceptions { crossings { kind: KIND_THREAD } crossings { kind: KIND_TASK frame: 1 name: "a" }
                   crossings { kind: KIND_TASK frame: 2 name: "b" } })");
  EXPECT_EQ(report["exceptions"][0]["task"], "a");
  EXPECT_EQ(report["exceptions"][0]["crossings"][0],
            R"({"kind": "thread", "frame": 0, "name": null})"_json);
  EXPECT_EQ(report["enclosing"][0]["frames"][0]["file"], "a.py");
}

TEST(JsonFormatTest, ATreeHasALineANode) {
  std::istringstream text(FormatJsonLines(Parse<v1::Tree>(R"(
      nodes { count: 5 file: "a.py" function: "f" line: 0 crossing: KIND_TASK tasks: "t" }
      nodes { count: 5 parent: 0 type: "Group" messages: "\xff" }
      nodes { count: 2 parent: 1 type: "E" })")));
  std::vector<Json> nodes;
  for (std::string line; std::getline(text, line);) nodes.push_back(Json::parse(line));
  ASSERT_EQ(nodes.size(), 3);
  EXPECT_EQ(nodes[0], R"({"node": 0, "parent": null, "file": "a.py", "function": "f", "line": 0,
      "count": 5, "module": null, "in_app": false, "cycle_frames": 0, "cycle_turns": 0,
      "omitted_before": 0, "crossing": "task", "tasks": ["t"], "more_tasks": false})"_json);
  EXPECT_EQ(nodes[1], R"({"node": 1, "parent": 0, "file": null, "function": null, "line": null,
      "count": 5, "module": null, "type": "Group", "messages": ["\\xff"], "more_messages": false,
      "children_omitted": 3, "omitted_before": 0, "crossing": null, "tasks": [],
      "more_tasks": false})"_json);
}

TEST(JsonFormatTest, TheTitleIsTheFirstLeafs) {
  const Json report = ReportJson(R"(exceptions { type: "ExceptionGroup" children: [1, 1] }
                                    exceptions { type: "KeyError" message: "'sku'" })");
  EXPECT_EQ(report["type"], "KeyError");
  EXPECT_EQ(report["message"], "'sku'");
  EXPECT_EQ(report["exceptions"][0]["children"], Json({1, 1}));
}

TEST(JsonFormatTest, SourceIsTheLineAsWrittenUnlessTheFileChanged) {
  const Json frames = ReportJson(R"(
      sources { hash: "h" text: "\t x = 1 \r\n\n" }
      exceptions { stack: 0 }
      stacks {
        frames { source: "h" line: 1 }
        frames { source: "h" line: 2 }
        frames { source: "h" line: 3 source_state: SOURCE_STATE_CUT }
        frames { source: "h" line: 1 source_state: SOURCE_STATE_MISMATCHED }
      })")["exceptions"][0]["frames"];
  EXPECT_EQ(frames[0]["source"], "\t x = 1 ");
  EXPECT_EQ(frames[1]["source"], "");
  EXPECT_EQ(frames[2]["source"], nullptr);
  EXPECT_EQ(frames[2]["source_cut"], true);
  EXPECT_EQ(frames[3]["source"], nullptr);
  EXPECT_EQ(frames[3]["source_changed"], true);
}

TEST(JsonFormatTest, LocalsBelongToAnExceptionThoughItsStackIsShared) {
  const Json exceptions = ReportJson(R"(
      exceptions { stack: 0 locals { frame: 1 variables { name: "n" value: "1" } } }
      exceptions { stack: 0 }
      stacks { frames {} frames {} })")["exceptions"];
  EXPECT_EQ(exceptions[0]["frames"][0]["locals"], nullptr);
  EXPECT_EQ(exceptions[0]["frames"][1]["locals"], R"({"n": "1"})"_json);
  EXPECT_EQ(exceptions[1]["frames"][1]["locals"], nullptr);
}

TEST(JsonFormatTest, AnyTwoBytesGiveValidJsonAndValidTextComesBack) {
  for (int both = 0; both < 1 << 16; ++both) {
    v1::ReportSummary report;
    report.set_message({static_cast<char>(both >> 8), static_cast<char>(both)});
    const std::string line = FormatJson(report);
    ASSERT_TRUE(Json::accept(line)) << both;
    if ((both & 0x8080) == 0) {
      ASSERT_EQ(Json::parse(line)["message"], report.message());
    }
  }
}

TEST(JsonFormatTest, TextThatIsNotUnicodeGetsBackslashEscapes) {
  const Json issue = Json::parse(FormatJson(Parse<v1::Issue>(R"(message: "é\xff\xed\xb2\x80")")));
  EXPECT_EQ(issue["message"], R"(é\xff\udc80)");
}

TEST(JsonFormatTest, ControlsNeverReachATerminalRaw) {
  EXPECT_THAT(FormatJson(Parse<v1::Issue>(R"(message: "\x1b\x7f\u009b\u2028\u202e")")),
              HasSubstr(R"("\u001b\u007f\u009b\u2028\u202e")"));
}

TEST(JsonFormatTest, ASyntaxErrorsLineIsANumberOrNull) {
  const Json error = ReportJson(R"(exceptions { syntax_error { line: "3" end_line: "x" offset: 2 } }
                                )")["exceptions"][0]["syntax_error"];
  EXPECT_EQ(error["line"], 3);
  EXPECT_EQ(error["end_line"], nullptr);
  EXPECT_EQ(error["offset"], 2);
}

}  // namespace
}  // namespace treefall
