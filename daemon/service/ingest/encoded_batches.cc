#include "daemon/service/ingest/encoded_batches.h"

#include <algorithm>
#include <optional>
#include <protozero/pbf_reader.hpp>
#include <protozero/pbf_writer.hpp>

#include "common/status_macros.h"

namespace treefall {
namespace {

// The memory of a report's record and result, without its body.
constexpr size_t kRecordBytes = 640;
// Reserving takes a lock, so small amounts are added up to this much first.
constexpr size_t kReserveStepBytes = size_t{160} << 10;

// Calls `take` with the number and bytes of each length-delimited field. Appends to `rest` all
// other fields, and those for which `take` returns false.
template <typename Take>
absl::Status ExtractFields(std::string_view message, std::string& rest, Take take) {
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

// Extracting locals copies the rest of the report, into memory that is not reserved.
constexpr size_t kMaxCopyBytes = size_t{128} << 10;
constexpr auto kLengthDelimited = protozero::pbf_wire_type::length_delimited;

// Reads only one-byte tags and varints of up to three bytes. protozero accepts encodings that
// protobuf rejects, and protobuf must later parse whatever passes here. A failed call consumes
// nothing.
class StrictReader {
 public:
  explicit StrictReader(std::string_view bytes) : bytes_(bytes) {}

  std::string_view rest() const { return bytes_; }

  std::optional<uint32_t> Number(int field, int wire_type = 0) {
    if (bytes_.empty() || bytes_[0] != (field << 3 | wire_type)) return std::nullopt;
    uint32_t number = 0;
    for (size_t at = 1; at <= 3 && at < bytes_.size(); ++at) {
      const auto byte = static_cast<uint8_t>(bytes_[at]);
      number |= (byte & 0x7fU) << (7 * (at - 1));
      if (byte >= 0x80) continue;
      bytes_.remove_prefix(at + 1);
      return number;
    }
    return std::nullopt;
  }

  std::optional<std::string_view> Bytes(int field) {
    StrictReader ahead = *this;
    const std::optional<uint32_t> size = ahead.Number(field, static_cast<int>(kLengthDelimited));
    if (!size || *size > ahead.bytes_.size()) return std::nullopt;
    bytes_ = ahead.bytes_.substr(*size);
    return ahead.bytes_.substr(0, *size);
  }

 private:
  std::string_view bytes_;
};

// Returns the frame index of an encoded v1::Locals, provided that it has only known fields, in
// order, and no value over `max_local_bytes`.
std::optional<uint32_t> FrameIfSimple(std::string_view bytes, size_t max_local_bytes) {
  StrictReader locals(bytes);
  const uint32_t frame = locals.Number(v1::Locals::kFrameFieldNumber).value_or(0);
  while (const auto variable = locals.Bytes(v1::Locals::kVariablesFieldNumber)) {
    StrictReader pair(*variable);
    pair.Bytes(v1::Pair::kNameFieldNumber);
    const std::string_view value = pair.Bytes(v1::Pair::kValueFieldNumber).value_or("");
    if (!pair.rest().empty() || value.size() > max_local_bytes) return std::nullopt;
  }
  return locals.rest().empty() ? std::optional(frame) : std::nullopt;
}

// Returns the bytes before the first length-delimited field with this number.
std::string_view BytesBeforeField(uint32_t number, std::string_view message) {
  protozero::pbf_reader fields(message.data(), message.size());
  size_t left = message.size();
  for (; fields.next() && (fields.tag() != number || fields.wire_type() != kLengthDelimited);
       left = fields.length()) {
    fields.skip();
  }
  return message.substr(0, message.size() - left);
}

}  // namespace

absl::StatusOr<EncodedBatches> EncodedBatches::Split(std::string_view bytes,
                                                     Admission::Reservation& reservation,
                                                     v1::IngestRequest& request) try {
  EncodedBatches split;
  const SizeEstimator codes(*v1::Code::descriptor()), reports(*v1::Report::descriptor());
  size_t unreserved = 0, largest = 0, total = 0, largest_decoded = 0;
  const auto charge = [&](size_t more) -> absl::StatusOr<bool> {
    unreserved += more;
    if (unreserved >= kReserveStepBytes)
      TREEFALL_TRY(reservation.Grow(std::exchange(unreserved, 0)));
    return true;
  };
  const auto take_part = [&](uint32_t number, std::string_view part) -> absl::StatusOr<bool> {
    Batch& batch = split.batches_.back();
    if (number == v1::Batch::kCodesFieldNumber) {
      batch.codes.push_back(part);
      return charge(codes.EstimateBytes(part));
    }
    if (number != v1::Batch::kReportsFieldNumber) return false;
    const auto [parsed_bytes, decoded_bytes] = reports.EstimateSizes(part);
    largest_decoded = std::max(largest_decoded, decoded_bytes);
    largest = std::max(largest, parsed_bytes);
    total += parsed_bytes;
    batch.reports.push_back({part, parsed_bytes});
    return charge(kRecordBytes);
  };
  std::string rest;
  const auto take_batch = [&](uint32_t number, std::string_view batch) -> absl::StatusOr<bool> {
    if (number != v1::IngestRequest::kBatchesFieldNumber) return false;
    std::string others;
    split.batches_.emplace_back();
    TREEFALL_TRY(ExtractFields(batch, others, take_part));
    protozero::pbf_writer(rest).add_message(number, others);
    return charge(kRecordBytes);
  };
  // This memory holds `rest` first, and the reports' bodies later.
  TREEFALL_TRY(reservation.Grow(bytes.size()));
  TREEFALL_TRY(ExtractFields(bytes, rest, take_batch));
  TREEFALL_TRY(reservation.Grow(unreserved + largest_decoded +
                                std::min(total, largest + ReportParser::kMaxArenaBytes)));
  TREEFALL_TRY(ParseWithinBudget(rest, reservation, request));
  return split;
} catch (const protozero::exception&) {
  return MalformedError(request);
}

v1::Report* ReportParser::Parse(const EncodedBatches::Report& encoded) {
  if (encoded.bytes.size() <= kMaxCopyBytes && ExtractLocals(encoded.bytes) &&
      ParseIntoArena(rest_, estimator_.EstimateBytes(rest_)) && LocalsHaveRawFrames()) {
    return report_;
  }
  locals_.clear();
  return ParseIntoArena(encoded.bytes, encoded.parsed_bytes) ? report_ : nullptr;
}

// Returns whether it extracted any locals. SizeEstimator has already walked the report, so
// protozero does not throw.
bool ReportParser::ExtractLocals(std::string_view report) {
  rest_.clear();
  locals_.clear();
  frame_counts_.clear();
  for (;;) {
    const std::string_view others = BytesBeforeField(v1::Report::kExceptionsFieldNumber, report);
    rest_.append(others);
    protozero::pbf_reader next(report.data() + others.size(), report.size() - others.size());
    if (!next.next())
      return std::ranges::any_of(frame_counts_, [](uint32_t count) { return count > 0; });
    const protozero::data_view exception = next.get_view();
    ExtractLocalsOfException({exception.data(), exception.size()});
    report.remove_prefix(report.size() - next.length());
  }
}

// Extracts the first run of adjacent `locals` fields that FrameIfSimple accepts.
void ReportParser::ExtractLocalsOfException(std::string_view exception) {
  const std::string_view before = BytesBeforeField(v1::Exception::kLocalsFieldNumber, exception);
  const std::string_view from = exception.substr(before.size());
  std::string_view after = from;
  uint32_t frames = 0;
  for (StrictReader fields(from); const auto each = fields.Bytes(v1::Exception::kLocalsFieldNumber);
       after = fields.rest()) {
    const std::optional<uint32_t> frame = FrameIfSimple(*each, max_local_bytes_);
    if (!frame) break;
    frames = std::max(frames, *frame + 1);
  }
  locals_.push_back(from.substr(0, from.size() - after.size()));
  frame_counts_.push_back(frames);
  protozero::pbf_writer(rest_).add_bytes_vectored(v1::Report::kExceptionsFieldNumber, before,
                                                  after);
}

// Whether all extracted locals refer to raw frames that exist. Other frames may be inlined, and
// their locals would then have to be renumbered.
bool ReportParser::LocalsHaveRawFrames() const {
  if (report_->exceptions_size() != std::ssize(frame_counts_)) return false;
  for (int i = 0; i < report_->exceptions_size(); ++i) {
    if (frame_counts_[i] == 0) continue;
    const v1::Exception& exception = report_->exceptions(i);
    if (!exception.has_stack() ||
        std::cmp_greater_equal(exception.stack(), report_->stacks_size()) ||
        std::cmp_less(report_->stacks(static_cast<int>(exception.stack())).raw().codes_size(),
                      frame_counts_[i])) {
      return false;
    }
  }
  return true;
}

bool ReportParser::ParseIntoArena(std::string_view bytes, size_t parsed_bytes) {
  if (report_ == nullptr || arena_bytes_ > kMaxArenaBytes) {
    arena_ = std::make_unique<google::protobuf::Arena>();
    report_ = google::protobuf::Arena::CreateMessage<v1::Report>(arena_.get());
    arena_bytes_ = 0;
  }
  arena_bytes_ += parsed_bytes;
  return report_->ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
}

}  // namespace treefall
