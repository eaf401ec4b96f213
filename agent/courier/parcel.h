#pragma once

#include <google/protobuf/arena.h>

#include <cstdint>
#include <string>
#include <unordered_set>
#include <vector>

#include "agent/courier/backlog.h"
#include "agent/courier/native_names.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall::courier {

// The oldest undelivered reports of a backlog, as one request. The backlog must not be scanned or
// swept while this lives.
class Parcel {
 public:
  // Takes at least one report if there is any, and at most `max_reports`.
  Parcel(Backlog& backlog, size_t max_reports, NativeNames& names);

  // Its reports are there only once it is serialized.
  v1::IngestRequest& request() { return *request_; }
  size_t reports() const { return reports_; }

  // The encoded Source, or nothing if the spool has lost it.
  std::string_view Source(const std::string& hash) const;
  // Lets the reports go without that text or map.
  void ForgetSource(const std::string& hash);

  struct Settlement {
    uint64_t lost = 0;     // Records that were damaged, and reports that were refused.
    bool complete = true;  // No report is left to send again.
  };
  // Marks in the segments what the daemon has answered for good. `response` may be short.
  Settlement Settle(const v1::IngestResponse& response);

 private:
  // A report, or a stretch of damage.
  struct Item {
    Segment* segment;
    uint64_t end;
    bool is_report;
    bool is_loss;
  };

  void TakeFrom(Segment& segment, size_t max_reports);
  bool AddReport(Segment& segment, const spool::SegmentReader::Found& found);
  void AddCodes(const Segment& segment, std::string_view stack);

  NativeNames& names_;
  google::protobuf::Arena arena_;
  v1::IngestRequest* request_;
  std::vector<Item> items_;
  size_t reports_ = 0;
  size_t bytes_ = 0;
  // Of the batch being filled.
  v1::Batch* batch_ = nullptr;
  const char* origin_ = nullptr;
  std::unordered_set<uint32_t> codes_;
};

}  // namespace treefall::courier
