// Collects reports that were converted from other formats into one ingest request.
#pragma once

#include <string>
#include <string_view>

#include "absl/container/flat_hash_set.h"
#include "analysis/graph/validate.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall::intake {

// Third-party senders do not know the daemon's limits and will not resend, so each report is
// truncated to the limits, as an agent would do.
class ReportBatch {
 public:
  ReportBatch(const std::string& project, const Limits& limits) : limits_(limits) {
    request_.set_project(project);
    request_.add_batches();
  }

  // `report` carries its own origin and sources.
  void Add(v1::Report report);

  v1::IngestRequest& request() { return request_; }
  int size() const { return request_.batches(0).reports_size(); }
  size_t bytes() const { return bytes_; }

 private:
  Limits limits_;
  v1::IngestRequest request_;
  absl::flat_hash_set<std::string> sources_;
  size_t bytes_ = 0;
};

// Derives an id from `content`, for a report whose sender gave it none.
std::string IdOf(std::string_view content);

void AddPair(const std::string& name, const std::string& value,
             google::protobuf::RepeatedPtrField<v1::Pair>& pairs);

}  // namespace treefall::intake
