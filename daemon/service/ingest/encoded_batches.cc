#include "daemon/service/ingest/encoded_batches.h"
#include <algorithm>
#include <optional>
#include <protozero/pbf_reader.hpp>
#include <protozero/pbf_writer.hpp>
#include "common/status_macros.h"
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

// Setting locals aside copies the rest, in memory that no pass has counted.
constexpr size_t kLargestToCopy = size_t{128} << 10;
constexpr auto kWithLength = protozero::pbf_wire_type::length_delimited;

// Reads only tags of one byte and numbers of up to three. protozero takes forms that protobuf does
// not, and what passes here is stored for protobuf to parse. A failed call consumes nothing.
class PlainReader {
 public:
  explicit PlainReader(std::string_view bytes) : bytes_(bytes) {}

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
    PlainReader ahead = *this;
    const std::optional<uint32_t> size = ahead.Number(field, static_cast<int>(kWithLength));
    if (!size || *size > ahead.bytes_.size()) return std::nullopt;
    bytes_ = ahead.bytes_.substr(*size);
    return ahead.bytes_.substr(0, *size);
  }

 private:
  std::string_view bytes_;
};

// The frame of an encoded v1::Locals, if it has only known fields, in order, and no longer value.
std::optional<uint32_t> FrameOfPlain(std::string_view bytes, size_t max_local_bytes) {
  PlainReader locals(bytes);
  const uint32_t frame = locals.Number(v1::Locals::kFrameFieldNumber).value_or(0);
  while (const auto variable = locals.Bytes(v1::Locals::kVariablesFieldNumber)) {
    PlainReader pair(*variable);
    pair.Bytes(v1::Pair::kNameFieldNumber);
    const std::string_view value = pair.Bytes(v1::Pair::kValueFieldNumber).value_or("");
    if (!pair.rest().empty() || value.size() > max_local_bytes) return std::nullopt;
  }
  return locals.rest().empty() ? std::optional(frame) : std::nullopt;
}

// The bytes before the first field of that number that has a length.
std::string_view Before(uint32_t number, std::string_view message) {
  protozero::pbf_reader fields(message.data(), message.size());
  size_t left = message.size();
  for (; fields.next() && (fields.tag() != number || fields.wire_type() != kWithLength);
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

v1::Report* ReportParser::Parse(const EncodedBatches::Report& encoded) {
  if (encoded.bytes.size() <= kLargestToCopy && SetLocalsAside(encoded.bytes) &&
      Read(rest_, scale_.EstimateBytes(rest_)) && HasFramesOfLocals()) {
    return report_;
  }
  locals_.clear();
  return Read(encoded.bytes, encoded.weight) ? report_ : nullptr;
}

// Returns whether it found any. The report has been weighed, so protozero can read it.
bool ReportParser::SetLocalsAside(std::string_view report) {
  rest_.clear();
  locals_.clear();
  frames_.clear();
  for (;;) {
    const std::string_view others = Before(v1::Report::kExceptionsFieldNumber, report);
    rest_.append(others);
    protozero::pbf_reader next(report.data() + others.size(), report.size() - others.size());
    if (!next.next()) return std::ranges::any_of(frames_, [](uint32_t count) { return count > 0; });
    const protozero::data_view exception = next.get_view();
    SetAsideFrom({exception.data(), exception.size()});
    report.remove_prefix(report.size() - next.length());
  }
}

// It takes the first locals, as far as they are plain and next to each other.
void ReportParser::SetAsideFrom(std::string_view exception) {
  const std::string_view before = Before(v1::Exception::kLocalsFieldNumber, exception);
  const std::string_view from = exception.substr(before.size());
  std::string_view after = from;
  uint32_t frames = 0;
  for (PlainReader fields(from); const auto each = fields.Bytes(v1::Exception::kLocalsFieldNumber);
       after = fields.rest()) {
    const std::optional<uint32_t> frame = FrameOfPlain(*each, max_local_bytes_);
    if (!frame) break;
    frames = std::max(frames, *frame + 1);
  }
  locals_.push_back(from.substr(0, from.size() - after.size()));
  frames_.push_back(frames);
  protozero::pbf_writer(rest_).add_bytes_vectored(v1::Report::kExceptionsFieldNumber, before,
                                                  after);
}

// Only raw frames will do: others may be inlined, and their locals must then be counted anew.
bool ReportParser::HasFramesOfLocals() const {
  if (report_->exceptions_size() != std::ssize(frames_)) return false;
  for (int i = 0; i < report_->exceptions_size(); ++i) {
    if (frames_[i] == 0) continue;
    const v1::Exception& exception = report_->exceptions(i);
    if (!exception.has_stack() ||
        std::cmp_greater_equal(exception.stack(), report_->stacks_size()) ||
        std::cmp_less(report_->stacks(static_cast<int>(exception.stack())).raw().codes_size(),
                      frames_[i])) {
      return false;
    }
  }
  return true;
}

bool ReportParser::Read(std::string_view bytes, size_t weight) {
  if (report_ == nullptr || weight_held_ > kMostWeightHeld) {
    arena_ = std::make_unique<google::protobuf::Arena>();
    report_ = google::protobuf::Arena::CreateMessage<v1::Report>(arena_.get());
    weight_held_ = 0;
  }
  weight_held_ += weight;
  return report_->ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
}

}  // namespace treefall
