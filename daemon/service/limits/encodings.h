#pragma once

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "daemon/service/limits/admission.h"

namespace treefall {

// Undoes a Content-Encoding, as far as the pass can grow. InvalidArgument for a damaged body or an
// unknown encoding, and ResourceExhausted for a result over the largest request. It may stop
// once it has `enough`.
absl::StatusOr<std::string> Decode(std::string_view body, const std::string& encoding,
                                   Admission::Pass& pass, size_t enough = SIZE_MAX);

}  // namespace treefall
