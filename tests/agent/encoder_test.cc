// The agent encodes protobuf by hand. These tests read its output with the generated classes.
#include "agent/core/encoder.h"

#include <google/protobuf/text_format.h>
#include <gtest/gtest.h>

#include "agent/core/code.h"
#include "treefall/v1/report.pb.h"

namespace treefall::agent {
namespace {

template <typename Message>
void ExpectEncodes(const std::string& bytes, const std::string& text) {
  Message actual;
  Message expected;
  ASSERT_TRUE(actual.ParseFromString(bytes));
  ASSERT_TRUE(google::protobuf::TextFormat::ParseFromString(text, &expected));
  EXPECT_EQ(actual.DebugString(), expected.DebugString());
}

class EncoderTest : public ::testing::Test {
 protected:
  std::string Encode() {
    Stamp stamp{.time_unix_nanos = -5, .pid = 7, .thread = 8};
    stamp.id.fill('i');
    std::string bytes;
    EncodeReport(draft, stamp, rules, bytes);
    return bytes;
  }

  // Returns the message as it is sent, after gathering it up to the limit and margin as agents do.
  std::string SentMessage(const std::string& message) {
    const size_t gathered = rules.limits.message_bytes + kMaskingMargin;
    draft.exceptions.resize(1);
    draft.exceptions[0].message = draft.Add(message.substr(0, gathered));
    draft.exceptions[0].message.incomplete = message.size() > gathered;
    v1::Report report;
    EXPECT_TRUE(report.ParseFromString(Encode()));
    return report.exceptions(0).message();
  }

  Draft draft;
  TextRules rules;
};

TEST_F(EncoderTest, WritesEveryFieldOfAReport) {
  Code code({});
  code.Define();
  draft.frames = {{&code, 4, 10}, {&code, -1, -1, 3}};
  draft.AddStack(0, 9, 1);
  draft.pairs = {{draft.Add("n"), draft.Add("1")}, {draft.Add("job"), draft.Add("")}};
  draft.locals = {{1, {0, 1}}};
  draft.notes = {draft.Add("note"), draft.Add("")};
  draft.children = {1, 1};
  draft.exceptions.push_back({.type = draft.Add("Group"),
                              .module = draft.Add("app"),
                              .message = draft.Add({"a\0\xff", 3}),
                              .suggestion = draft.Add("?"),
                              .stack = 0,
                              .cause = 0,
                              .context = 1,
                              .children = {0, 2},
                              .notes = {0, 2},
                              .locals = {0, 1},
                              .children_omitted = 6,
                              .suppress_context = true,
                              .notes_are_repr = true,
                              .is_false = true});
  draft.exceptions.emplace_back().syntax_error = std::make_unique<DraftSyntaxError>();
  draft.exceptions.emplace_back().syntax_error = std::make_unique<DraftSyntaxError>(
      DraftSyntaxError{draft.Add("f"), draft.Add("1"), draft.Add("2"), draft.Add("token = 'abc"), 3,
                       -4, draft.Add("m")});
  draft.tags = {1, 1};
  draft.fingerprint = {draft.Add("print")};
  draft.breadcrumbs = {{11, draft.Add("did"), draft.Add("db"), v1::LEVEL_INFO, {0, 1}}};
  draft.mechanism = draft.Add("thread");
  draft.thread_name = draft.Add("worker");
  draft.level = v1::LEVEL_FATAL;
  draft.traceback_limit = -2;
  draft.backport = true;
  draft.Cut(Limit::kFrames, 9);

  const std::string number = std::to_string(code.number());
  ExpectEncodes<v1::Report>(Encode(), R"(
    id: "iiiiiiiiiiiiiiii" time_unix_nanos: -5 pid: 7 level: LEVEL_FATAL mechanism: "thread"
    exceptions {
      type: "Group" module: "app" message: "a\0\xff" suggestion: "?" stack: 0 cause: 0 context: 1
      children: [1, 1] children_omitted: 6 notes: ["note", ""] suppress_context: true
      notes_are_repr: true is_false: true locals { frame: 1 variables { name: "n" value: "1" } }
    }
    exceptions { syntax_error {} }
    exceptions { syntax_error {
      filename: "f" line: "1" end_line: "2" text: "token = '***" offset: 3 end_offset: -4 msg: "m"
    } }
    threads { id: 8 name: "worker" crashed: true }
    tags { name: "job" } fingerprint: "print" cuts { limit: "max_frames" count: 9 }
    breadcrumbs {
      time_unix_nanos: 11 message: "did" category: "db" level: LEVEL_INFO
      data { name: "n" value: "1" }
    }
    python { traceback_limit: -2 backport: true }
    stacks { raw {
      offsets: [4, -1] lines: [10, -1] repeats: [0, 3] omitted: 9 omitted_at: 1
      codes: [)" + number + "," + number + "] } }");
}

TEST_F(EncoderTest, WritesEveryFieldOfTheDefinitions) {
  ExpectEncodes<v1::Origin>(EncodeOrigin({"h", "r", "e", "n", "v", "a"}), R"(
    host: "h" release: "r" environment: "e" runtime_name: "n" runtime_version: "v" agent: "a")");

  const auto source = std::make_shared<Source>("ab", std::vector<uint32_t>{1, 2},
                                               Source::Kind::kPython, rules.names, rules.known);
  v1::Source expected;
  expected.set_hash(source->hash());
  ExpectEncodes<v1::Source>(source->definition().payload,
                            expected.DebugString() + "text: 'ab' line_ends: [1, 2]");

  Code code({"f",
             "g",
             "C.g",
             "m",
             true,
             true,
             v1::LineTable::FORMAT_POSITIONS,
             3,
             "t",
             {1, -1},
             source,
             v1::SOURCE_STATE_CUT});
  const std::string payload = code.Define().payload;
  v1::Code named;
  named.set_number(code.number());
  named.set_source(source->hash());
  ExpectEncodes<v1::Code>(payload, named.DebugString() + R"(
    file: "f" function: "g" qualified_name: "C.g" module: "m" in_app: true omit_columns: true
    lines { format: FORMAT_POSITIONS first_line: 3 table: "t" positions: [1, -1] }
    source_state: SOURCE_STATE_CUT)");
}

TEST_F(EncoderTest, WritesALineageAndInstructions) {
  const auto make = [&](const char* text) {
    return std::make_shared<Source>(text, std::vector<uint32_t>(), Source::Kind::kPublic,
                                    rules.names, rules.known);
  };
  const auto generated = make("q"), map = make("{}"), written = make("p");
  const Instruction instructions[] = {{0, "LOAD_NAME", 3, {"a", "b"}, 1},
                                      {2, "JUMP", 0, {}, -1, 0}};
  Code code({.source = generated,
             .lineage = {{"q.py", generated, map, 1}, {"p.dsl", written}},
             .instructions = EncodeInstructions(instructions)});
  v1::Code sent;
  ASSERT_TRUE(sent.ParseFromString(code.Define().payload));
  ASSERT_EQ(sent.lineage_size(), 2);
  EXPECT_EQ(sent.lineage(0).source_map(), map->hash());
  EXPECT_EQ(sent.lineage(0).made_from(), 1);
  EXPECT_EQ(sent.lineage(1).path(), "p.dsl");
  EXPECT_EQ(sent.lineage(1).text(), written->hash());
  EXPECT_EQ(code.sources(), (std::vector{generated.get(), map.get(), written.get()}));
  ExpectEncodes<v1::Code>(code.facts().instructions, R"(
    instructions { operation: "LOAD_NAME" argument: 3 names: ["a", "b"] stack_effect: 1 }
    instructions { offset: 2 operation: "JUMP" stack_effect: -1 jump_target: 0 })");
}

TEST_F(EncoderTest, OtherLanguagesAreMaskedOutsideLiteralsToo) {
  Source page("<a href=/in?api_key=abc&${f(token=token)}</a>", {}, Source::Kind::kOtherLanguage,
              rules.names, rules.known);
  v1::Source sent;
  ASSERT_TRUE(sent.ParseFromString(page.definition().payload));
  EXPECT_EQ(sent.text().find("abc"), std::string::npos);
  EXPECT_EQ(sent.text().find("token=token"), 28);
}

TEST_F(EncoderTest, CodeTakesANewNumberWhenItsSourceIsMaskedFurther) {
  const auto source = std::make_shared<Source>("f('swordfish')", std::vector<uint32_t>(),
                                               Source::Kind::kPython, rules.names, rules.known);
  Code code({.source = source});
  code.Define();
  const uint32_t first = code.number();
  code.Define();
  EXPECT_EQ(code.number(), first);
  draft.secrets.Add("swordfish");
  source->Mask(draft.secrets);
  code.Define();
  EXPECT_NE(code.number(), first);
}

TEST_F(EncoderTest, CutsBetweenCharactersAndOnlyPastTheLimit) {
  rules.limits.message_bytes = 16;
  EXPECT_EQ(SentMessage("0123456789abcdef"), "0123456789abcdef");
  EXPECT_EQ(SentMessage("0123456789abcdefg"), "01234567...[cut]");
  EXPECT_EQ(SentMessage("漢漢漢漢漢漢"), "漢漢...[cut]");
}

TEST_F(EncoderTest, NoPartOfASecretShowsWhereverTheLimitFalls) {
  rules.limits.message_bytes = 300;
  draft.secrets.Add("QQQQQQQQ1QQQ");
  for (size_t padding = 0; padding < 700; ++padding) {
    for (const char* secret : {" QQQQQQQQ1QQQ ", " x://user:QQQQQQ@host "}) {
      // Masking shortens the long secret at the start, which moves later text towards the limit.
      for (const std::string& start : {std::string(), "token=" + std::string(290, 'Q') + " "}) {
        const std::string sent =
            SentMessage(start + std::string(padding, '.') + secret + "and more");
        ASSERT_EQ(sent.find('Q'), std::string::npos) << sent;
        ASSERT_LE(sent.size(), 300U);
      }
    }
  }
}

TEST_F(EncoderTest, OverlappingSecretsAreOneMask) {
  draft.secrets.Add("swordfish");
  EXPECT_EQ(SentMessage("swordfish password=swordfish!x end"), "[masked] password=[masked] end");
}

TEST(DraftTest, EqualStacksAreStoredOnce) {
  Draft draft;
  Code code({});
  const auto add = [&](int32_t offset) {
    draft.frames.push_back({&code, offset, 1});
    return draft.AddStack(draft.frames.size() - 1, 0, 0);
  };
  add(0);
  const uint32_t first = add(2);
  EXPECT_NE(add(4), first);
  EXPECT_EQ(add(2), first);
  EXPECT_EQ(draft.frames.size(), 3U);
}

}  // namespace
}  // namespace treefall::agent
