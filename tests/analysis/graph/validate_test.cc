#include "analysis/graph/validate.h"

#include <gmock/gmock.h>

#include "absl/strings/escaping.h"
#include "tests/analysis/graph/messages.h"

namespace treefall {
namespace {

using testing::HasSubstr;

constexpr Limits kSmall{.max_exceptions = 2,
                        .max_frames = 2,
                        .max_message_bytes = 10,
                        .max_local_bytes = 5,
                        .max_source_bytes = 10};

CodesByNumber IndexCodes(const v1::Batch& batch) {
  CodesByNumber codes;
  for (const v1::Code& code : batch.codes())
    IndexCode(code.number(), {&code, CodeSummary(code)}, codes);
  return codes;
}

// The error message for a report that has a valid id, or empty if the report is valid.
std::string ErrorFor(const std::string& text) {
  const auto batch = FromText<v1::Batch>(R"(
      codes { number: 1 } codes { number: 2 } codes { number: 2 } codes { number: 0 }
      codes { number: 3 source: "short" })");
  auto report = FromText<v1::Report>(text);
  if (report.id().empty()) report.set_id(std::string(kReportIdBytes, 'i'));
  return std::string(ValidateReport(report, IndexCodes(batch), kSmall).message());
}

std::string WithRaw(const std::string& raw) { return "exceptions {} stacks { raw { " + raw + "}}"; }

std::string Text(size_t size) { return '"' + std::string(size, 'x') + '"'; }

TEST(ValidateReportTest, AcceptsCyclesAndValuesAtTheirLimits) {
  const std::string message = Text(kSmall.max_message_bytes + kTruncationMarkerBytes);
  const std::string local = Text(kSmall.max_local_bytes + kTruncationMarkerBytes);
  EXPECT_EQ(ErrorFor("exceptions { stack: 0 cause: 1 children: [1, 1] message: " + message +
                     " locals { frame: 1 variables { value: " + local + " } } }" +
                     "exceptions { context: 0 cause: 1 }"
                     "stacks { raw { codes: [1, 1] offsets: [-1, 2] lines: [-1, 0] } } stacks {}"),
            "");
}

TEST(ValidateReportTest, NamesTheCauseOrTheLimit) {
  const std::string message = Text(kSmall.max_message_bytes + kTruncationMarkerBytes + 1);
  const std::string local = Text(kSmall.max_local_bytes + kTruncationMarkerBytes + 1);
  const std::pair<std::string, const char*> cases[] = {
      {R"(id: "abc" exceptions {})", "the id has 3 bytes"},
      {"", "no exception"},
      {"exceptions {} exceptions {} exceptions {}", "max-exceptions of 2"},
      {"exceptions {} exceptions { stack: 0 }", "exceptions[1]: stack 0 is out of range"},
      {"exceptions { cause: 1 }", "cause 1 is out of range"},
      {"exceptions { context: 4294967295 }", "context 4294967295 is out of range"},
      {"exceptions { children: [0, 1] }", "child 1 is out of range"},
      {"exceptions { locals {} }", "frame 0 is out of range for 0 frames"},
      {"exceptions { crossings {} }", "a crossing's frame 0 is out of range for 0 frames"},
      {"stacks { frames {} } exceptions { stack: 0 crossings { name: " + message + "}}",
       "a crossing's name has 75 bytes"},
      {"exceptions {} enclosing { stack: 0 }", "enclosing[0]: stack 0 is out of range"},
      {"stacks { frames {} } exceptions {} enclosing { stack: 0 crossings { frame: 1 } }",
       "enclosing[0]: a crossing's frame 1"},
      {"exceptions {} tasks {} tasks { stack: 0 }", "tasks[1]: stack 0 is out of range"},
      {"exceptions {} tasks { locals {} }", "frame 0 is out of range for 0 frames"},
      {"exceptions {} tasks { awaits: [0, 1] }", "the awaited task 1 is out of range"},
      {"exceptions {} tasks { waits_for { owner_task: 1 } }", "owner 1 is out of range"},
      {"exceptions {} threads { waits_for { owner_task: 0 } }", "threads[0]: its lock's owner 0"},
      {"exceptions {} tasks { name: " + message + "}", "its name has 75 bytes"},
      {"exceptions {} cpu { null_pointer: " + message + "}", "the null pointer has 75 bytes"},
      {"exceptions {} enclosing { cause: 0 }", "may have no cause"},
      {"exceptions {} enclosing { context: 0 }", "may have no cause"},
      {"exceptions {} enclosing { children: 0 }", "may have no cause"},
      {"stacks { frames {} } exceptions {} enclosing { stack: 0 locals {} }", "may have no cause"},
      {"exceptions {} enclosing { message: " + message + "}", "enclosing[0]: its message"},
      {"exceptions {} threads { stack: 0 }", "threads[0]: stack 0"},
      {"exceptions { message: " + message + "}", "max-message-bytes of 10"},
      {"exceptions { notes: " + message + "}", "a note has 75 bytes"},
      {"exceptions {} tags { value: " + message + "}", "tags[0]"},
      {"exceptions {} breadcrumbs { data { value: " + message + "}}", "breadcrumbs[0]: data[0]"},
      {"stacks { frames {} } exceptions { stack: 0 locals { variables { value: " + local + "}}}",
       "max-local-bytes of 5"},
      {"exceptions {} stacks { frames {} frames {} frames {} }", "max-frames of 2"},
      {R"(exceptions {} stacks { frames { source: "x" } })", "frames[0]: its source's hash"},
      {"exceptions {} stacks { frames {} raw { codes: 1 offsets: 0 lines: 1 } }", "both"},
      {WithRaw("codes: [1, 1, 1] offsets: [0, 0, 0] lines: [1, 1, 1]"), "max-frames of 2"},
      {WithRaw("codes: 1 lines: 1"), "differ in length"},
      {WithRaw("codes: 1 offsets: 0"), "differ in length"},
      {WithRaw("codes: 1 offsets: 0 lines: 1 repeats: [1, 1]"), "differ in length"},
      {WithRaw("codes: 1 offsets: 0 lines: 1 omitted: 5 omitted_at: 1"), "omitted_at 1"},
      {WithRaw("codes: 9 offsets: 0 lines: 1"), "stacks[0]: its batch has no code 9"},
      {WithRaw("codes: 0 offsets: 0 lines: 1"), "no code 0"},
      {WithRaw("codes: 2 offsets: 0 lines: 1"), "code 2 more than once"},
      {WithRaw("codes: 3 offsets: 0 lines: 1"), "code 3: its source's hash has 5 bytes"},
  };
  for (const auto& [report, reason] : cases) EXPECT_THAT(ErrorFor(report), HasSubstr(reason));
}

TEST(ValidateReportTest, ChecksWhatVersion1SawAsStrictlyAsTheReport) {
  const auto error_for = [](const std::string& old) {
    return ErrorFor("exceptions {} v1_report { " + old + " }");
  };
  EXPECT_EQ(error_for(""), "");
  EXPECT_EQ(error_for("fingerprint: 'a' exceptions { stack: 0 } stacks { frames {} }"), "");
  std::string many_parts;
  for (int i = 0; i <= kMaxV1FingerprintParts; ++i) many_parts += "fingerprint: '' ";
  const std::pair<std::string, const char*> cases[] = {
      {"v1_report {}", "v1_report: it has `v1_report`"},
      {"threads { stack: 7 }", "it has `threads`"},
      {"exceptions { cause: 1 }", "v1_report: exceptions[0]: cause 1 is out of range"},
      {"exceptions { stack: 0 }", "stack 0 is out of range"},
      {"exceptions {} exceptions {} exceptions {}", "max-exceptions"},
      {"exceptions {} stacks { frames {} frames {} frames {} }", "max-frames"},
      {"exceptions {} stacks { raw { codes: 1 offsets: 0 lines: 0 } }", "a stack is raw"},
      {"stacks {}", "stacks but no exception"},
      {"fingerprint: " + Text(100), "max-message-bytes"},
      {many_parts, "1001 parts"},
  };
  for (const auto& [old, words] : cases) EXPECT_THAT(error_for(old), HasSubstr(words));
  EXPECT_THAT(ErrorFor("exceptions {} transaction: " + Text(100)),
              HasSubstr("transaction has 100"));
}

TEST(ValidateReportTest, CountsOnlyEnclosingGroupsBeyondThoseThatAnAgentSends) {
  std::string report = R"(
      stacks { frames {} frames {} } exceptions {}
      exceptions { stack: 0 crossings { frame: 1 } crossings { frame: 1 name: "Task-1" } })";
  for (size_t i = 0; i < kUncountedEnclosing; ++i) report += "enclosing { stack: 0 crossings {} }";
  EXPECT_EQ(ErrorFor(report), "");
  EXPECT_THAT(ErrorFor(report + "enclosing {}"), HasSubstr("max-exceptions of 2"));
}

TEST(ValidateReportTest, RefusesAReportTooLargeToBeReadBack) {
  auto batch = FromText<v1::Batch>("codes { number: 1 }");
  batch.mutable_codes(0)->set_file(std::string(1 << 20, 'f'));
  auto report = FromText<v1::Report>(R"(id: "0123456789abcdef" exceptions {})");
  v1::RawFrames& raw = *report.add_stacks()->mutable_raw();
  raw.mutable_codes()->Resize(2000, 1);
  raw.mutable_offsets()->Resize(2000, 0);
  raw.mutable_lines()->Resize(2000, 1);
  EXPECT_THAT(ValidateReport(report, IndexCodes(batch), {}).ToString(), HasSubstr("their names"));
}

TEST(ValidateSourceTest, ChecksHashLineEndsAndSize) {
  const auto refusal = [](const std::string& text) {
    auto source = FromText<v1::Source>(text);
    if (source.hash().empty()) source.set_hash(SourceHash(source));
    return std::string(ValidateSource(source, kSmall).message());
  };
  EXPECT_EQ(refusal(R"(text: "ab" line_ends: [1, 1, 2])"), "");
  EXPECT_THAT(refusal(R"(text: "ab" hash: "0123456789abcdef")"), HasSubstr("hash"));
  EXPECT_THAT(refusal(R"(text: "ab" line_ends: [2, 1])"), HasSubstr("line ends"));
  EXPECT_THAT(refusal(R"(text: "ab" line_ends: 3)"), HasSubstr("line ends"));
  EXPECT_THAT(refusal("text: " + Text(75)), HasSubstr("max-source-bytes of 10"));
}

TEST(SourceHashTest, IsCanonicalXxh128AndCoversLineEnds) {
  EXPECT_EQ(absl::BytesToHexString(SourceHash({})), "99aa06d3014798d86001c324468d497f");
  EXPECT_NE(SourceHash(FromText<v1::Source>(R"(text: "ab")")),
            SourceHash(FromText<v1::Source>(R"(text: "ab" line_ends: [1, 2])")));
}

}  // namespace
}  // namespace treefall
