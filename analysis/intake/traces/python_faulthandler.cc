#include <re2/re2.h>

#include <algorithm>
#include <csignal>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "analysis/intake/traces/python.h"
#include "common/text/unicode.h"

namespace treefall::intake {
namespace {

struct FatalCause {
  const char* words;
  const char* name;
  int number;
};

constexpr FatalCause kFatalCauses[] = {
    {"segmentation fault", "SIGSEGV", SIGSEGV},
    {"access violation", "SIGSEGV", SIGSEGV},
    {"stack overflow", "SIGSEGV", SIGSEGV},
    {"bus error", "SIGBUS", SIGBUS},
    {"page error", "SIGBUS", SIGBUS},
    {"illegal instruction", "SIGILL", SIGILL},
    {"float", "SIGFPE", SIGFPE},
    {"int ", "SIGFPE", SIGFPE},
    {"", "SIGABRT", SIGABRT},  // The interpreter's own fatal errors all abort.
};

// faulthandler escapes all non-ASCII characters. Only those escapes are decoded, because a Windows
// path has backslashes too.
std::string Unescaped(const std::string& text) {
  static const RE2 escape(R"(\\(x[a-f][0-9a-f]|u[0-9a-f]{4}|U00(?:0[0-9a-f]|10)[0-9a-f]{4}))");
  std::string plain;
  for (re2::StringPiece rest(text); !rest.empty();) {
    if (std::string code; RE2::Consume(&rest, escape, &code)) {
      plain += EncodeText(std::u32string(1, std::stoul(code.substr(1), nullptr, 16)));
    } else {
      plain += rest[0];
      rest.remove_prefix(1);
    }
  }
  return plain;
}

void AddThread(const std::string& line, v1::Report& report) {
  static const RE2 named(R"(hread 0x([0-9a-f]{1,16})(?: \[(.*)\])?)", RE2::Latin1);
  v1::Thread& thread = *report.add_threads();
  uint64_t id = 0;
  RE2::PartialMatch(line, named, RE2::Hex(&id), thread.mutable_name());
  thread.set_id(id);
  thread.set_crashed(!line.starts_with("Thread"));
  thread.set_stack(report.stacks_size());
  report.add_stacks();
}

}  // namespace

v1::Report ParseFaultDump(std::span<const std::string> lines) {
  v1::Report report;
  for (const std::string& line : lines) {
    if (line.ends_with(kThreadHeaderSuffix) && !absl::StrContains(line, "C stack trace"))
      AddThread(line, report);
    std::optional<v1::Frame> frame = ParseFileLine(line);
    if (!frame || report.stacks().empty()) continue;
    frame->set_file(Unescaped(frame->file()));
    frame->set_function(Unescaped(frame->function()));
    *report.mutable_stacks()->rbegin()->add_frames() = *std::move(frame);
  }
  for (v1::Stack& stack : *report.mutable_stacks()) {
    std::reverse(stack.mutable_frames()->pointer_begin(), stack.mutable_frames()->pointer_end());
  }

  v1::Exception& title = *report.add_exceptions();
  title.set_stand_in(true);
  report.mutable_origin()->set_runtime_name("cpython");
  if (lines[0].starts_with("Timeout")) {
    title.set_type("Hang");
    title.set_message(lines[0]);
    // The main thread is last.
    if (!report.stacks().empty()) title.set_stack(report.stacks_size() - 1);
    return report;
  }
  title.set_message(lines[0].substr(lines[0].find(": ") + 2));
  const std::string words = absl::AsciiStrToLower(title.message());
  const FatalCause& cause = *std::ranges::find_if(
      kFatalCauses, [&](const FatalCause& each) { return words.starts_with(each.words); });
  title.set_type(cause.name);
  report.mutable_signal()->set_name(cause.name);
  report.mutable_signal()->set_number(cause.number);
  for (const v1::Thread& thread : report.threads()) {
    if (thread.crashed()) title.set_stack(thread.stack());
  }
  report.set_level(v1::LEVEL_FATAL);
  return report;
}

}  // namespace treefall::intake
