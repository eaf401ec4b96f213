#include "analysis/intake/v1_report.h"

#include <re2/re2.h>

#include <algorithm>
#include <map>
#include <set>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "analysis/graph/padded_excerpts.h"
#include "analysis/grouping/issue_key.h"
#include "analysis/grouping/key_parts.h"
#include "analysis/intake/masking/v1_masking.h"
#include "analysis/intake/repeated_frames.h"
#include "common/in_app/in_app_v1.h"
#include "common/messages/message_shape.h"

namespace treefall::intake {
namespace {

// The innermost calls in a stack trace that was not Python's.
std::vector<std::string> CallsInV1(const std::string& stack) {
  constexpr size_t kMaxCalls = 3;
  static const RE2 call(
      R"(\s+(at|from) \S.*|#\d+ .*|[\w./*()-]+\.\w+\(.*\)|\S+:\d+:in .*|\S*@\S+:\d+:\d+)",
      RE2::Latin1);
  static const RE2 library(
      R"(^\s*(at )?(runtime[./]|go\.opentelemetry|(javax?|jakarta|jdk|sun|kotlin|scala|System|Microsoft|)"
      R"(org\.(apache|eclipse|hibernate|postgresql|springframework)|io\.(grpc|netty)|)"
      R"(com\.(fasterxml|google|mysql|sun|zaxxer))\.)|\(node:|node_modules|/gems/|/vendor/)",
      RE2::Latin1);
  static const RE2 index(R"([/\\](index\.))");
  static const RE2 unstable(
      R"([^\s(]*[/\\]|:line \d+|:\d+|\(\d+\)|0x[0-9a-f]+\??|\$\$[\w$]*|\$\d+|^#\d+)", RE2::Latin1);
  std::vector<std::string> in_app, others;
  for (const absl::string_view piece : absl::StrSplit(stack, absl::ByAnyChar("\r\n"))) {
    std::string line(piece);
    if (!RE2::FullMatch(line, call)) continue;
    std::vector<std::string>& calls = RE2::PartialMatch(line, library) ? others : in_app;
    if (calls.size() == kMaxCalls) continue;
    RE2::Replace(&line, index, R"(.\1)");
    RE2::GlobalReplace(&line, unstable, "");
    calls.emplace_back(absl::StripAsciiWhitespace(line));
    if (in_app.size() == kMaxCalls) break;
  }
  return in_app.empty() ? others : in_app;
}

// A source's hash, and its offset.
using ExcerptId = std::pair<std::string, uint32_t>;

ExcerptId ExcerptOf(const v1::Frame& frame) { return {frame.source(), frame.source_line_offset()}; }

std::set<ExcerptId> ExcerptsDroppedInV1(const v1::Report& report) {
  // Each excerpt took a byte for each line before it, from a budget for the whole report.
  constexpr uint32_t kMaxOffset = 499'999;
  constexpr size_t kMaxBytes = 12'000'000;
  // This test avoids the work below for almost every report.
  size_t offsets = 0;
  for (const v1::Stack& stack : report.stacks()) {
    for (const v1::Frame& frame : stack.frames()) offsets += frame.source_line_offset();
  }
  if (offsets <= kMaxOffset) return {};
  std::map<std::string_view, size_t> sizes;
  for (const v1::Source& source : report.sources()) sizes[source.hash()] = source.text().size();
  std::set<ExcerptId> kept, dropped;
  size_t bytes = 0;
  for (const v1::Stack& stack : report.stacks()) {
    for (const v1::Frame& frame : stack.frames()) {
      if (frame.source().empty() || frame.synthetic()) continue;
      const ExcerptId excerpt = ExcerptOf(frame);
      if (excerpt.second > kMaxOffset || (bytes > kMaxBytes && !kept.contains(excerpt))) {
        dropped.insert(excerpt);
      } else if (kept.insert(excerpt).second) {
        bytes += excerpt.second + 1 + sizes[frame.source()];
      }
    }
  }
  return dropped;
}

v1::Stack StackV1(const v1::Stack& stack) {
  v1::Stack old;
  for (const v1::Frame& frame : stack.frames()) {
    if (frame.synthetic()) continue;
    v1::Frame& kept = *old.add_frames() = frame;
    if (frame.has_v1_in_app()) kept.set_in_app(frame.v1_in_app());
    kept.clear_v1_in_app();
  }
  return old;
}

}  // namespace

bool IsInAppV1(const v1::Frame& frame) {
  if (frame.language() == "python") {
    static const RE2 on_windows(R"((?i)/(python[^/]*|\d\.\d+\.\d+/x\d\d|[a-z]*conda\d?)/lib/)",
                                RE2::Latin1);
    std::string path = frame.file();
    std::ranges::replace(path, '\\', '/');
    return IsPythonFileInAppV1({}, path, "") &&
           (path.starts_with('/') || !RE2::PartialMatch(path, on_windows));
  }
  const bool is_script = frame.language() == "javascript" || frame.language() == "node";
  return is_script && !absl::StrContains(frame.file(), "node_modules") &&
         !frame.file().starts_with("node:");
}

Fingerprint SentryFingerprintV1(const Json& event, const std::string& format,
                                const v1::Report& report) {
  Fingerprint parts;
  bool is_default = true;
  for (const Json& part : event["fingerprint"].items()) {
    std::string bare = part.text();
    std::erase(bare, ' ');
    is_default &= bare == "{{default}}";
    *parts.Add() = bare == "{{default}}" ? kDefaultFingerprint : part.text();
  }
  if (is_default) {
    parts.Clear();
  } else if (std::ranges::count(parts, kDefaultFingerprint) == 0) {
    return parts;
  }
  const v1::Exception& root = report.exceptions(0);
  if (!root.stand_in() && !report.stacks().empty()) return parts;
  if (is_default && !root.stand_in()) *parts.Add() = kDefaultFingerprint;
  if (root.children().empty()) parts.Add(MessageShape(root.stand_in() ? format : root.message()));
  return parts;
}

Fingerprint OtlpFingerprintV1(const v1::Report& report) {
  Fingerprint parts;
  const v1::Exception& root = report.exceptions(0);
  if (!report.stacks().empty() || !root.children().empty()) return parts;
  *parts.Add() = kDefaultFingerprint;
  for (const std::string& call : CallsInV1(MaskedTextV1(root.stack_text())))
    parts.Add(KeyText(call));
  if (parts.size() == 1) parts.Add(MessageShape(MaskedTextV1(root.message())));
  return parts;
}

void SetV1Fingerprint(Fingerprint fingerprint, v1::Report& report) {
  if (report.has_v1_report() || !std::ranges::equal(fingerprint, report.fingerprint()))
    *report.mutable_v1_report()->mutable_fingerprint() = std::move(fingerprint);
}

void KeepV1Exceptions(v1::Report& report) {
  if (!report.v1_report().exceptions().empty()) return;
  v1::Report& old = *report.mutable_v1_report();
  for (const v1::Stack& stack : report.stacks()) *old.add_stacks() = StackV1(stack);
  for (const v1::Exception& exception : report.exceptions()) {
    // Version 1 of the keys read only these fields.
    v1::Exception& kept = *old.add_exceptions();
    kept.set_type(exception.type());
    kept.set_module(exception.module());
    kept.set_stand_in(exception.stand_in());
    *kept.mutable_children() = exception.children();
    if (exception.has_stack()) kept.set_stack(exception.stack());
    if (exception.has_cause()) kept.set_cause(exception.cause());
  }
}

void DropExcerptsAsInV1(v1::Report& report) {
  const std::set<ExcerptId> dropped = ExcerptsDroppedInV1(report);
  if (dropped.empty()) return;
  if (!report.has_v1_report())
    *report.mutable_v1_report()->mutable_fingerprint() = report.fingerprint();
  KeepV1Exceptions(report);
  for (v1::Stack& stack : *report.mutable_v1_report()->mutable_stacks()) {
    for (v1::Frame& frame : *stack.mutable_frames()) {
      if (dropped.contains(ExcerptOf(frame))) frame.clear_source();
    }
  }
}

std::string EncodeStacksAsInV1(v1::Report report) {
  size_t unlimited = SIZE_MAX;
  ExpandRepeatedFrames(report, unlimited);
  std::map<std::string_view, const v1::Source*> sources;
  for (const v1::Source& source : report.sources()) sources[source.hash()] = &source;
  std::map<ExcerptId, std::string> hashes;
  for (const ExcerptId& excerpt : ExcerptsDroppedInV1(report)) hashes[excerpt] = "";
  std::string encoded;
  for (const v1::Stack& stack : report.stacks()) {
    v1::Stack old = StackV1(stack);
    for (v1::Frame& frame : *old.mutable_frames()) {
      if (frame.source().empty()) continue;
      const auto [known, is_new] = hashes.try_emplace(ExcerptOf(frame));
      if (is_new)
        known->second = PaddedSource(*sources.at(frame.source()), known->first.second).hash();
      frame.set_source(known->second);
      frame.clear_source_line_offset();
      if (frame.source().empty()) frame.clear_source_state();
    }
    encoded += old.SerializeAsString();
  }
  return encoded;
}

}  // namespace treefall::intake
