#include "daemon/service/ingest/encoded_batches.h"

#include <algorithm>
#include <protozero/pbf_reader.hpp>
#include <protozero/pbf_writer.hpp>

#include "common/status_macros.h"
#include "daemon/service/ingest/report_parser.h"
#include "daemon/service/limits/size_estimate.h"

namespace treefall {
namespace {

// What a report's record and its answer take, beside its body.
constexpr size_t kRecordBytes = 640;
constexpr size_t kBytesInCharge = size_t{160} << 10;

// Offers `take` the number and the bytes of each field that has a length, and appends to `rest` all
// that it does not take.
template <typename Take>
absl::Status Sift(std::string_view message, std::string& rest, Take take) {
  protozero::pbf_reader fields(message.data(), message.size());
  for (const char* start = message.data(); fields.next(); start = fields.data().data()) {
    if (fields.wire_type() == protozero::pbf_wire_type::length_delimited) {
      const uint32_t number = fields.tag();
      const protozero::data_view value = fields.get_view();
      TREEFALL_ASSIGN(const bool is_taken, take(number, {value.data(), value.size()}));
      if (is_taken) continue;
    } else {
      fields.skip();
    }
    rest.append(start, fields.data().data());
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<EncodedBatches> EncodedBatches::Split(std::string_view bytes,
                                                     Admission::Reservation& reservation,
                                                     v1::IngestRequest& request) try {
  EncodedBatches split;
  const SizeEstimator codes(*v1::Code::descriptor()), reports(*v1::Report::descriptor());
  size_t owed = 0, heaviest = 0, all = 0;
  const auto charge = [&](size_t more) -> absl::StatusOr<bool> {
    owed += more;
    if (owed >= kBytesInCharge) TREEFALL_TRY(reservation.Grow(std::exchange(owed, 0)));
    return true;
  };
  const auto take_part = [&](uint32_t number, std::string_view part) -> absl::StatusOr<bool> {
    Batch& batch = split.batches_.back();
    if (number == v1::Batch::kCodesFieldNumber) {
      batch.codes.push_back(part);
      return charge(codes.EstimateBytes(part));
    }
    if (number != v1::Batch::kReportsFieldNumber) return false;
    const size_t weight = reports.EstimateBytes(part);
    heaviest = std::max(heaviest, weight);
    all += weight;
    batch.reports.push_back({part, weight});
    return charge(kRecordBytes);
  };
  std::string rest;
  const auto take_batch = [&](uint32_t number, std::string_view batch) -> absl::StatusOr<bool> {
    if (number != v1::IngestRequest::kBatchesFieldNumber) return false;
    std::string others;
    split.batches_.emplace_back();
    TREEFALL_TRY(Sift(batch, others, take_part));
    protozero::pbf_writer(rest).add_message(number, others);
    return charge(kRecordBytes);
  };
  // For `rest`, and then for the reports' bodies.
  TREEFALL_TRY(reservation.Grow(bytes.size()));
  TREEFALL_TRY(Sift(bytes, rest, take_batch));
  TREEFALL_TRY(reservation.Grow(owed + std::min(all, heaviest + ReportParser::kMostWeightHeld)));
  TREEFALL_TRY(ParseWithinBudget(rest, reservation, request));
  return split;
} catch (const protozero::exception&) {
  return MalformedError(request);
}

}  // namespace treefall
