// Builds one ingest request from a backlog, and applies the daemon's response to the spool.
#pragma once

#include <google/protobuf/arena.h>

#include <cstdint>
#include <string>
#include <unordered_set>
#include <vector>

#include "absl/functional/function_ref.h"
#include "agent/courier/backlog.h"
#include "agent/courier/native_symbolizer.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall::courier {

// The oldest undelivered reports of a backlog. The backlog must not be scanned or swept while this
// object exists.
class ReportBatch {
 public:
  // Takes at least one report if there is any, and at most `max_reports`. If it takes several,
  // their encoded batches have at most `max_bytes`.
  ReportBatch(Backlog& backlog, size_t max_reports, NativeSymbolizer& names,
              size_t max_bytes = SIZE_MAX);

  // The reports are held as unknown fields, so they appear only in the serialized request.
  v1::IngestRequest& request() { return *request_; }
  size_t reports() const { return reports_; }

  // Changes each report of the request. The spool keeps the originals.
  void EditReports(absl::FunctionRef<void(v1::Report&)> edit);

  // Returns the encoded Source, or an empty view if the spool has lost it.
  std::string_view Source(const std::string& hash) const;
  // Removes the reports' references to that source text or source map.
  void ForgetSource(const std::string& hash);

  struct Outcome {
    uint64_t lost = 0;     // Records that were damaged, and reports that were refused.
    bool complete = true;  // No report is left to send again.
  };
  // Marks as delivered the reports that have a final result. `response` may have too few results.
  Outcome ApplyResponse(const v1::IngestResponse& response);

 private:
  // A record, or a damaged range of a segment.
  struct Item {
    Segment* segment;
    uint64_t end;
    bool is_report;
    bool is_loss;
  };

  void TakeFrom(Segment& segment, size_t max_reports);
  // Returns false if the report is damaged, or if it does not fit, which sets `is_full_`.
  bool AddReport(Segment& segment, const spool::SegmentReader::Found& found);
  void AddCodes(const Segment& segment, std::string_view stack);

  NativeSymbolizer& names_;
  const size_t max_bytes_;
  google::protobuf::Arena arena_;
  v1::IngestRequest* request_;
  std::vector<Item> items_;
  size_t reports_ = 0;
  size_t bytes_ = 0;
  bool is_full_ = false;
  // These three describe the v1::Batch that is being filled.
  v1::Batch* batch_ = nullptr;
  const char* origin_ = nullptr;
  std::unordered_set<uint32_t> codes_;
};

}  // namespace treefall::courier
