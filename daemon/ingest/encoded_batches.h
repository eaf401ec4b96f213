#pragma once

#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/load/admission.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

// The codes and reports of a request, left as bytes. As objects they take ten times the memory, and
// making those takes longer than all their analysis.
class EncodedBatches {
 public:
  struct Report {
    std::string_view bytes;
    size_t weight;
  };

  struct Batch {
    std::vector<std::string_view> codes;
    std::vector<Report> reports;
  };

  // Parses all else into `request`, and fails as ParseWithin does. `bytes` and `pass` must outlive
  // the result.
  static absl::StatusOr<EncodedBatches> Split(std::string_view bytes, Admission::Pass& pass,
                                              v1::IngestRequest& request);

  const Batch& Of(size_t batch) const { return batch < batches_.size() ? batches_[batch] : none_; }

  // Parses one of its codes, and fails as ParseWithin does.
  absl::Status Parse(std::string_view bytes, v1::Code& code) const;

 private:
  std::vector<Batch> batches_;
  Batch none_;
  Admission::Pass* pass_ = nullptr;
};

}  // namespace treefall
