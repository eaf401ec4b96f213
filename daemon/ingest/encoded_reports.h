#pragma once

#include <memory>
#include <span>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/load/admission.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

// The reports of a request, left as bytes until each has its turn. As objects, a report with locals
// takes ten times the memory, and making them anew takes longer than all its analysis.
class EncodedReports {
 public:
  struct Entry {
    std::string_view bytes;
    size_t weight;
  };

  // Parses all else into `request`, and fails as ParseWithin does. `bytes` must outlive the result.
  static absl::StatusOr<EncodedReports> Split(std::string_view bytes, Admission::Pass& pass,
                                              v1::IngestRequest& request);

  std::span<const Entry> Of(size_t batch) const {
    return batch < batches_.size() ? batches_[batch] : std::span<const Entry>();
  }

  // Null if it is no report. It lasts until the next call, which uses its memory again.
  v1::Report* Parse(const Entry& entry);

 private:
  std::vector<std::vector<Entry>> batches_;
  std::unique_ptr<google::protobuf::Arena> arena_;
  v1::Report* report_ = nullptr;
  size_t weight_held_ = 0;
};

}  // namespace treefall
