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

// Parses one report at a time, each in the memory of the one before. Locals are most of a report
// and ingest only stores them, so those that plainly pass ValidateReport stay as the bytes that
// they are.
class ReportParser {
 public:
  // An object that is used again keeps what each report needed, so it is let go after this much.
  static constexpr size_t kMostWeightHeld = size_t{256} << 10;

  explicit ReportParser(size_t max_local_bytes) : max_local_bytes_(max_local_bytes) {}

  // Null if it is no report. It lasts until the next call.
  v1::Report* Parse(const EncodedBatches::Report& encoded);

  // What the last report is without, as PackBody takes it.
  std::span<const std::string_view> locals() const { return locals_; }

 private:
  bool SetLocalsAside(std::string_view report);
  void SetAsideFrom(std::string_view exception);
  bool HasFramesOfLocals() const;
  bool Read(std::string_view bytes, size_t weight);

  const size_t max_local_bytes_;
  const SizeEstimator scale_{*v1::Report::descriptor()};
  std::string rest_;
  // For each exception, the locals that were set aside, and how many frames they need.
  std::vector<std::string_view> locals_;
  std::vector<uint32_t> frames_;
  std::unique_ptr<google::protobuf::Arena> arena_;
  v1::Report* report_ = nullptr;
  size_t weight_held_ = 0;
};

}  // namespace treefall
