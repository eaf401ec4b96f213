#include "daemon/service/limits/size_estimate.h"

#include <algorithm>
#include <map>
#include <protozero/pbf_reader.hpp>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "daemon/service/limits/errors.h"

namespace treefall {

struct SizeEstimator::Shape {
  struct Field {
    const Shape* message = nullptr;
    bool is_packed = false;
    bool is_raw_frames = false;
  };

  size_t bytes = 0;
  std::vector<Field> fields;  // Indexed by field number.
};

namespace {

using google::protobuf::Descriptor;
using google::protobuf::FieldDescriptor;
using Shape = SizeEstimator::Shape;

constexpr int kMaxDepth = 100;  // The same limit as protobuf's parser.
constexpr size_t kStringBytes = 48;
constexpr size_t kNumberBytes = 16;
constexpr size_t kDecodedFrameBytes = 640;
constexpr size_t kMaxJsonValues = 500'000;
constexpr size_t kJsonValueBytes = 300;

const Shape& AddShape(const Descriptor& type, std::map<const Descriptor*, Shape>& shapes) {
  const auto [found, is_new] = shapes.try_emplace(&type);
  Shape& shape = found->second;
  if (!is_new) return shape;
  shape.bytes =
      kNumberBytes +
      google::protobuf::MessageFactory::generated_factory()->GetPrototype(&type)->SpaceUsedLong();
  for (int i = 0; i < type.field_count(); ++i) {
    const FieldDescriptor& field = *type.field(i);
    shape.fields.resize(std::max<size_t>(shape.fields.size(), field.number() + 1));
    shape.fields[field.number()] = {
        field.message_type() ? &AddShape(*field.message_type(), shapes) : nullptr,
        field.is_packable(), field.full_name() == "treefall.v1.RawFrames.codes"};
  }
  return shape;
}

const Shape& ShapeOf(const Descriptor& type) {
  static std::mutex mutex;
  static auto& shapes = *new std::map<const Descriptor*, Shape>;
  const std::lock_guard lock(mutex);
  return AddShape(type, shapes);
}

size_t Estimate(protozero::data_view bytes, const Shape& shape, int depth, size_t& raw_frames) {
  if (depth > kMaxDepth) throw protozero::invalid_length_exception();
  size_t size = shape.bytes;
  for (protozero::pbf_reader reader(bytes); reader.next();) {
    const Shape::Field field =
        reader.tag() < shape.fields.size() ? shape.fields[reader.tag()] : Shape::Field();
    if (reader.wire_type() != protozero::pbf_wire_type::length_delimited) {
      reader.skip();
      size += kNumberBytes;
      if (field.is_raw_frames) ++raw_frames;
      continue;
    }
    const protozero::data_view value = reader.get_view();
    if (field.is_raw_frames) raw_frames += value.size();
    size += field.message != nullptr ? Estimate(value, *field.message, depth + 1, raw_frames)
                                     : kStringBytes + value.size() * (field.is_packed ? 8 : 1);
  }
  return size;
}

}  // namespace

SizeEstimator::SizeEstimator(const Descriptor& type) : shape_(ShapeOf(type)) {}

SizeEstimator::Sizes SizeEstimator::EstimateSizes(std::string_view bytes) const {
  size_t raw_frames = 0;
  const size_t parsed = Estimate({bytes.data(), bytes.size()}, shape_, 0, raw_frames);
  return {parsed, raw_frames * kDecodedFrameBytes};
}

absl::Status MalformedError(const google::protobuf::Message& message) {
  return absl::InvalidArgumentError("the request is no " + message.GetDescriptor()->full_name());
}

absl::Status ParseWithinBudget(std::string_view bytes, Admission::Reservation& reservation,
                               google::protobuf::Message& message) try {
  TREEFALL_TRY(reservation.Grow(SizeEstimator(*message.GetDescriptor()).EstimateBytes(bytes)));
  const bool is_parsed = message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
  return is_parsed ? absl::OkStatus() : MalformedError(message);
} catch (const protozero::exception&) {
  return MalformedError(message);
}

absl::Status ReserveForJson(std::string_view text, Admission::Reservation& reservation) {
  size_t values = 0;
  bool is_quoted = false;
  for (size_t at = 0; at < text.size(); ++at) {
    const char c = text[at];
    if (is_quoted && c == '\\') ++at;
    is_quoted = is_quoted != (c == '"');
    values += !is_quoted && (c == ',' || c == '[' || c == '{') ? 1 : 0;
  }
  if (values > kMaxJsonValues) {
    return TooLargeError(absl::StrCat("the JSON has over ", kMaxJsonValues, " values"));
  }
  return reservation.Grow(3 * text.size() + values * kJsonValueBytes);
}

}  // namespace treefall
