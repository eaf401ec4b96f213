// About how much memory something will take once it is parsed, found without using any.
#pragma once

#include <google/protobuf/message.h>

#include <cstddef>
#include <string_view>

#include "absl/status/status.h"
#include "daemon/service/limits/admission.h"

namespace treefall {

// For messages of one type. Making one takes a lock, and using it none.
class Scale {
 public:
  struct Shape;

  explicit Scale(const google::protobuf::Descriptor& type);

  // Throws protozero::exception if they are no message.
  size_t WeightOf(std::string_view bytes) const;

 private:
  const Shape& shape_;
};

// The error for bytes that are no such message.
absl::Status Malformed(const google::protobuf::Message& message);

// Parses `bytes` if the pass can grow by as much. Two bytes can be an object of hundreds.
// InvalidArgument if they are no such message.
absl::Status ParseWithin(std::string_view bytes, Admission::Pass& pass,
                         google::protobuf::Message& message);

// Grows the pass by what `text` would take as JSON, and as a report that is made of that.
absl::Status AdmitJson(std::string_view text, Admission::Pass& pass);

}  // namespace treefall
