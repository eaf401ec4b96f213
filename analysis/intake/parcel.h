#pragma once

#include <string>
#include <string_view>

#include "absl/container/flat_hash_set.h"
#include "analysis/graph/validate.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall::foreign {

// Gathers reports that were made from other formats into one request. Their senders do not know the
// limits and will not send again, so it cuts as an agent would.
class Parcel {
 public:
  Parcel(const std::string& project, const Limits& limits) : limits_(limits) {
    request_.set_project(project);
    request_.add_batches();
  }

  // The report has its own origin and sources.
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

// For a report whose sender gave it none: the same content has the same id.
std::string IdOf(std::string_view content);

void AddPair(const std::string& name, const std::string& value,
             google::protobuf::RepeatedPtrField<v1::Pair>& pairs);

}  // namespace treefall::foreign
