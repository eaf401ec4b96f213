// Builds the records that tests give to a Store.
#pragma once

#include <string>
#include <vector>

#include "absl/strings/escaping.h"
#include "absl/strings/str_format.h"
#include "storage/model/report_body.h"
#include "storage/store.h"

namespace treefall {

// A short description of a report, which RecordOf expands.
struct Sample {
  int number = 1;
  int64_t time = 1000;
  std::vector<uint64_t> issues = {0xa1};
  std::string message = "'sku'";
  // The lines of each stack's frames, which are all in one code.
  std::vector<std::vector<int>> stacks = {{1, 2}};
  std::string host = "web-1";
  std::string release;
  std::string route;  // A tag.
  int64_t received = 77;
  // If this is not empty, the report is a group, and these are its members' messages, one for each
  // of `issues`.
  std::vector<std::string> members;
  std::string service;
  // These apply to each of `issues`.
  std::vector<uint64_t> earlier_ids;
  uint64_t split_from = 0;
  // As in ReportRecord.
  int64_t repeats = 0, first_time = 0;
  ContentId counted_under = 0;
};

inline std::string HexIdOf(int number) { return absl::StrFormat("%032x", number); }

inline std::string TypeOfMember(size_t index) { return index == 1 ? "TimeoutError" : "KeyError"; }

// Returns an encoded key whose version is the issue's id.
inline std::string KeyNamed(uint64_t issue) {
  v1::IssueKey key;
  key.set_version(static_cast<uint32_t>(issue));
  return key.SerializeAsString();
}

// A ReportDescriber. A message's shape is its first word.
inline void DescribeSample(const v1::Report& report, ReportRecord& record) {
  for (const v1::Exception& exception : report.exceptions()) {
    const std::string& message = exception.message();
    const uint32_t index = record.messages.size();
    if (exception.children().empty()) {
      record.shapes.push_back({index, message.substr(0, message.find(' ')), message, true});
    }
    record.messages.push_back(message);
  }
  for (const v1::Pair& tag : report.tags()) record.tags.emplace_back(tag.name(), tag.value());
}

inline std::shared_ptr<const PatternRecord> PatternOf(const Sample& sample,
                                                      const v1::Report& report) {
  v1::Code code;
  code.set_file("shop/cart.py");
  code.set_function("total");
  const auto shared_code = std::make_shared<const SharedRecord>(code.SerializeAsString());

  PatternRecord pattern{
      .release = sample.release, .service = sample.service, .names = "shop/cart.py\ntotal"};
  std::string content = sample.release + sample.service;
  for (const std::vector<int>& lines : sample.stacks) {
    StackRecord& stack = pattern.stacks.emplace_back();
    for (const int line : lines) {
      v1::Frame frame;
      frame.set_code(shared_code->id);
      frame.set_line(line);
      stack.Append(std::make_shared<const FrameRecord>(frame, shared_code));
    }
    content += absl::StrFormat(" stack %x", stack.id());
  }
  for (const uint64_t issue : sample.issues) {
    const uint32_t leaf = sample.members.empty() ? 0 : pattern.issues.size() + 1;
    pattern.issues.push_back(
        {issue, KeyNamed(issue), {leaf}, "KeyError", "cart.py", "total", sample.stacks[0].back()});
    pattern.issues.back().earlier_ids = sample.earlier_ids;
    pattern.issues.back().split_from = sample.split_from;
    content += absl::StrFormat(" issue %x", issue);
  }
  v1::Report outline;
  for (const v1::Exception& exception : report.exceptions()) {
    v1::Exception& kept = *outline.add_exceptions() = exception;
    kept.clear_message();
    kept.clear_notes();
    pattern.names += "\n" + kept.type();
    content += kept.type();
  }
  pattern.outline = Pack(outline.SerializeAsString());
  pattern.id = IdOfContent(content);
  return std::make_shared<const PatternRecord>(pattern);
}

inline ReportRecord RecordOf(const Sample& sample) {
  v1::Report report;
  report.set_pid(4711);
  v1::Exception& leaf = *report.add_exceptions();
  leaf.set_type("KeyError");
  leaf.set_message(sample.message);
  leaf.add_notes(sample.message);
  leaf.set_stack(0);
  for (const std::string& message : sample.members) {
    leaf.add_children(report.exceptions_size());
    v1::Exception& member = *report.add_exceptions();
    member.set_type(TypeOfMember(leaf.children_size() - 1));
    member.set_message(message);
  }
  v1::Origin origin;
  origin.set_host(sample.host);
  origin.set_release(sample.release);

  ReportRecord record{absl::HexStringToBytes(HexIdOf(sample.number)), sample.time, sample.received,
                      "KeyError", sample.message};
  record.origin = std::make_shared<const OriginRecord>(origin);
  record.pattern = PatternOf(sample, report);
  record.repeats = sample.repeats;
  record.first_unix_nanos = sample.first_time;
  record.counted_under = sample.counted_under;
  report.set_repeats(sample.repeats);
  if (!sample.route.empty()) {
    report.add_tags()->set_name("route");
    report.mutable_tags(0)->set_value(sample.route);
  }
  DescribeSample(report, record);
  record.message = record.shapes.front().message;
  record.body = PackBody(report, record.shapes.front().leaf, record);
  return record;
}

// Returns the pattern of `stored` with the stacks and issues of `now`, as reprocessing makes it.
inline PatternRecord Regrouped(const Sample& stored, const Sample& now) {
  PatternRecord pattern = *RecordOf(now).pattern;
  pattern.id = RecordOf(stored).pattern->id;
  return pattern;
}

inline ReportMove MoveOf(const Sample& sample) {
  const ReportRecord record = RecordOf(sample);
  return {record.id, record.pattern};
}

inline IdMatch IssueNamed(uint64_t issue, std::string project = "default") {
  return {IdMatch::Kind::kIssue, std::move(project), IssueIdText(issue)};
}

inline WriteBatch BatchOf(const std::vector<Sample>& samples, std::string project = "default") {
  WriteBatch batch{std::move(project)};
  for (const Sample& sample : samples) batch.reports.push_back(RecordOf(sample));
  return batch;
}

}  // namespace treefall
