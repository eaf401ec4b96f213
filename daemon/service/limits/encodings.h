// Decompresses request bodies within the memory limits.
#pragma once

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "daemon/service/limits/admission.h"

namespace treefall {

// Decodes a Content-Encoding, and reserves the memory for it as it goes. Fails with InvalidArgument
// for a damaged body or an unknown encoding, with TooLargeError for a result over
// max-request-bytes, and as Grow does. It may return early once it has `stop_after_bytes`.
absl::StatusOr<std::string> Decompress(std::string_view body, const std::string& encoding,
                                       Admission::Reservation& reservation,
                                       size_t stop_after_bytes = SIZE_MAX);

}  // namespace treefall
