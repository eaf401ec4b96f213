#pragma once

#include <string>
#include <vector>

#include "absl/strings/escaping.h"
#include "absl/strings/str_format.h"
#include "storage/report_body.h"

namespace treefall {

// A report for a Store, in few words.
struct Sample {
  int number = 1;
  int64_t time = 1000;
  std::vector<uint64_t> issues = {0xa1};
  std::string message = "'sku'";
  // The lines of each stack's frames, which are all in one code.
  std::vector<std::vector<int>> stacks = {{1, 2}};
};

inline std::string HexIdOf(int number) { return absl::StrFormat("%032x", number); }

inline ReportRecord RecordOf(const Sample& sample) {
  v1::Origin origin;
  origin.set_host("web-1");
  v1::Code code;
  code.set_function("total");
  const auto shared_code = std::make_shared<const SharedRecord>(code.SerializeAsString());

  ReportRecord record{absl::HexStringToBytes(HexIdOf(sample.number)), sample.time, 77, "KeyError",
                      sample.message};
  record.origin = std::make_shared<const SharedRecord>(origin.SerializeAsString());
  for (const std::vector<int>& lines : sample.stacks) {
    StackRecord stack;
    for (const int line : lines) {
      v1::Frame frame;
      frame.set_code(shared_code->id);
      frame.set_line(line);
      stack.Append(std::make_shared<const FrameRecord>(frame, shared_code));
    }
    record.stacks.push_back(std::make_shared<const StackRecord>(stack));
  }
  const auto site = std::make_shared<const Site>(Site{"cart.py", "total", sample.number});
  for (const uint64_t issue : sample.issues) {
    record.issues.push_back({issue, 1, record.type, record.message, site});
  }

  v1::Report report;
  report.set_pid(4711);
  report.add_exceptions()->set_type(record.type);
  report.mutable_exceptions(0)->set_message(record.message);
  report.mutable_exceptions(0)->add_notes(record.message);
  record.body = PackBody(report, 0, record);
  return record;
}

inline WriteBatch BatchOf(const std::vector<Sample>& samples, std::string project = "default") {
  WriteBatch batch{std::move(project)};
  for (const Sample& sample : samples) batch.reports.push_back(RecordOf(sample));
  return batch;
}

}  // namespace treefall
