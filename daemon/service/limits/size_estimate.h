// Estimates how much memory a request will take once it is parsed, without parsing it.
#pragma once

#include <google/protobuf/message.h>

#include <cstddef>
#include <string_view>

#include "absl/status/status.h"
#include "daemon/service/limits/admission.h"

namespace treefall {

// An estimator for one message type. The constructor takes a lock, and estimating does not.
class SizeEstimator {
 public:
  struct Shape;
  struct Sizes {
    size_t parsed_bytes;
    // What raw frames take on top of that while they are decoded, each with its code's names.
    size_t decoded_bytes;
  };

  explicit SizeEstimator(const google::protobuf::Descriptor& type);

  // Throws protozero::exception if `bytes` is not a valid message.
  Sizes EstimateSizes(std::string_view bytes) const;
  size_t EstimateBytes(std::string_view bytes) const { return EstimateSizes(bytes).parsed_bytes; }

 private:
  const Shape& shape_;
};

// The InvalidArgument error for bytes that are not a message of this type.
absl::Status MalformedError(const google::protobuf::Message& message);

// Reserves the estimated size, and then parses `bytes`. Two encoded bytes can become an object of
// hundreds. Fails as Grow does, or with InvalidArgument if the bytes are malformed.
absl::Status ParseWithinBudget(std::string_view bytes, Admission::Reservation& reservation,
                               google::protobuf::Message& message);

// Reserves the memory that `text` will take as parsed JSON and as the report made from that.
absl::Status ReserveForJson(std::string_view text, Admission::Reservation& reservation);

}  // namespace treefall
