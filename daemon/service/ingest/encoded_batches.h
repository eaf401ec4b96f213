// Lazy parsing of an IngestRequest: it is split without parsing its codes and reports, and the
// reports are then parsed one at a time.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/service/limits/admission.h"
#include "daemon/service/limits/size_estimate.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

// The codes and reports of a request, still encoded. As objects they would take ten times the
// memory, and building the objects would take longer than analysing them.
class EncodedBatches {
 public:
  struct Report {
    std::string_view bytes;
    size_t parsed_bytes;  // The estimated size once parsed.
  };

  struct Batch {
    std::vector<std::string_view> codes;
    std::vector<Report> reports;
  };

  // Parses all other fields into `request`, and fails as ParseWithinBudget does. It reserves enough
  // memory to parse every code, and one report at a time. `bytes` must outlive the result.
  static absl::StatusOr<EncodedBatches> Split(std::string_view bytes,
                                              Admission::Reservation& reservation,
                                              v1::IngestRequest& request);

  const Batch& Of(size_t batch) const { return batch < batches_.size() ? batches_[batch] : empty_; }

 private:
  std::vector<Batch> batches_;
  Batch empty_;
};

// Parses one report at a time, reusing the memory of the previous one. Local variables are most of
// a report and ingest only stores them, so those that clearly pass ValidateReport stay encoded.
class ReportParser {
 public:
  // A reused message keeps the memory of every report, so it is freed past this size.
  static constexpr size_t kMaxArenaBytes = size_t{256} << 10;

  explicit ReportParser(size_t max_local_bytes) : max_local_bytes_(max_local_bytes) {}

  // Returns null if the report is malformed. The result is valid until the next call.
  v1::Report* Parse(const EncodedBatches::Report& encoded);

  // The encoded locals that were left out of the last report, in the form that PackBody takes.
  std::span<const std::string_view> locals() const { return locals_; }

 private:
  bool ExtractLocals(std::string_view report);
  void ExtractLocalsOfException(std::string_view exception);
  bool LocalsHaveRawFrames() const;
  bool ParseIntoArena(std::string_view bytes, size_t parsed_bytes);

  const size_t max_local_bytes_;
  const SizeEstimator estimator_{*v1::Report::descriptor()};
  std::string rest_;
  // For each exception, the extracted locals and the number of frames that they require.
  std::vector<std::string_view> locals_;
  std::vector<uint32_t> frame_counts_;
  std::unique_ptr<google::protobuf::Arena> arena_;
  v1::Report* report_ = nullptr;
  size_t arena_bytes_ = 0;
};

}  // namespace treefall
