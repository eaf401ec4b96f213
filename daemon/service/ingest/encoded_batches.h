#pragma once

#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/service/limits/admission.h"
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

  // Parses all else into `request`, and fails as ParseWithinBudget does. The pass then has room to
  // parse every code, and one report at a time. `bytes` must outlive the result.
  static absl::StatusOr<EncodedBatches> Split(std::string_view bytes,
                                              Admission::Reservation& reservation,
                                              v1::IngestRequest& request);

  const Batch& Of(size_t batch) const { return batch < batches_.size() ? batches_[batch] : none_; }

 private:
  std::vector<Batch> batches_;
  Batch none_;
};

}  // namespace treefall
