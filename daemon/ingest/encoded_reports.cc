#include "daemon/ingest/encoded_reports.h"

#include <algorithm>
#include <protozero/pbf_reader.hpp>
#include <protozero/pbf_writer.hpp>

#include "absl/functional/function_ref.h"
#include "daemon/load/weight.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

// What a report's record and its answer take, beside its body.
constexpr size_t kRecordBytes = 640;
constexpr size_t kReportsInCharge = 256;
// An object that is used again keeps what each report needed, so it is let go after this much.
constexpr size_t kMostWeightHeld = size_t{256} << 10;

// Hands each field of that number to `take`, and appends the others to `rest`.
absl::Status Sift(std::string_view message, uint32_t number, std::string& rest,
                  absl::FunctionRef<absl::Status(std::string_view)> take) {
  protozero::pbf_reader fields(message.data(), message.size());
  for (const char* start = message.data(); fields.next(); start = fields.data().data()) {
    if (fields.tag() == number &&
        fields.wire_type() == protozero::pbf_wire_type::length_delimited) {
      const protozero::data_view value = fields.get_view();
      TREEFALL_TRY(take({value.data(), value.size()}));
    } else {
      fields.skip();
      rest.append(start, fields.data().data());
    }
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<EncodedReports> EncodedReports::Split(std::string_view bytes, Admission::Pass& pass,
                                                     v1::IngestRequest& request) try {
  EncodedReports reports;
  size_t entries = 0, heaviest = 0, all = 0;
  const auto count_entry = [&] {
    return ++entries % kReportsInCharge == 0 ? pass.Grow(kReportsInCharge * kRecordBytes)
                                             : absl::OkStatus();
  };
  const auto take_report = [&](std::string_view report) {
    const size_t weight = WeightOf(report, *v1::Report::descriptor());
    heaviest = std::max(heaviest, weight);
    all += weight;
    reports.batches_.back().push_back({report, weight});
    return count_entry();
  };
  // For `rest`, and then for the reports' bodies.
  TREEFALL_TRY(pass.Grow(bytes.size()));
  std::string rest;
  TREEFALL_TRY(
      Sift(bytes, v1::IngestRequest::kBatchesFieldNumber, rest, [&](std::string_view batch) {
        std::string others;
        reports.batches_.emplace_back();
        TREEFALL_TRY(Sift(batch, v1::Batch::kReportsFieldNumber, others, take_report));
        protozero::pbf_writer(rest).add_message(v1::IngestRequest::kBatchesFieldNumber, others);
        return count_entry();
      }));
  TREEFALL_TRY(pass.Grow(entries % kReportsInCharge * kRecordBytes +
                         std::min(all, heaviest + kMostWeightHeld)));
  TREEFALL_TRY(ParseWithin(rest, pass, request));
  return reports;
} catch (const protozero::exception&) {
  return Malformed(request);
}

v1::Report* EncodedReports::Parse(const Entry& entry) {
  if (report_ == nullptr || weight_held_ > kMostWeightHeld) {
    arena_ = std::make_unique<google::protobuf::Arena>();
    report_ = google::protobuf::Arena::CreateMessage<v1::Report>(arena_.get());
    weight_held_ = 0;
  }
  weight_held_ += entry.weight;
  const bool is_report =
      report_->ParseFromArray(entry.bytes.data(), static_cast<int>(entry.bytes.size()));
  return is_report ? report_ : nullptr;
}

}  // namespace treefall
