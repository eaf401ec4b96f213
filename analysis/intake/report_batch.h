// Collects reports that were converted from other formats into one ingest request.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <utility>

#include "absl/container/flat_hash_set.h"
#include "analysis/graph/validate.h"
#include "analysis/intake/masking/masker.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall::intake {

// Does to each report what an agent would do: masks its secrets, and then truncates it to the
// daemon's limits, which third-party senders do not know.
class ReportBatch {
 public:
  // Reserves memory for a report, or says why there is none.
  using Reserve = std::function<absl::Status(size_t bytes)>;

  ReportBatch(const std::string& project, const Limits& limits, Reserve reserve = {},
              SecretNames names = {})
      : limits_(limits), names_(std::move(names)), reserve_(std::move(reserve)) {
    request_.set_project(project);
    request_.add_batches();
  }

  // `report` carries its own origin and sources.
  void Add(v1::Report report);
  void Add(v1::Report report, Masker& masker, const Masker::AddFingerprint& add_fingerprint);

  const SecretNames& names() const { return names_; }
  // The first error of `reserve`. After it, reports are not added.
  const absl::Status& status() const { return status_; }
  v1::IngestRequest& request() { return request_; }
  int size() const { return request_.batches(0).reports_size(); }
  size_t bytes() const { return bytes_; }

 private:
  Limits limits_;
  SecretNames names_;
  Reserve reserve_;
  absl::Status status_;
  size_t repeated_frame_budget_ = size_t{8} << 20;
  v1::IngestRequest request_;
  absl::flat_hash_set<std::string> sources_;
  size_t bytes_ = 0;
};

// Derives an id from `content`, for a report whose sender gave it none.
std::string IdOf(std::string_view content);

void AddPair(const std::string& name, const std::string& value,
             google::protobuf::RepeatedPtrField<v1::Pair>& pairs);

}  // namespace treefall::intake
