// The answer to a sender that should come back. gRPC and HTTP each have a way to say when.
#pragma once

#include <optional>
#include <string>

#include "absl/status/status.h"
#include "absl/strings/cord.h"

namespace treefall {

inline constexpr char kRetryPayload[] = "retry-after";

inline absl::Status Busy(const std::string& message, int seconds) {
  absl::Status status = absl::ResourceExhaustedError(message);
  status.SetPayload(kRetryPayload, absl::Cord(std::to_string(seconds)));
  return status;
}

// Nothing for any other status, such as that of a request that is too large.
inline std::optional<int> RetrySecondsOf(const absl::Status& status) {
  const auto payload = status.GetPayload(kRetryPayload);
  return payload ? std::optional(std::stoi(std::string(*payload))) : std::nullopt;
}

}  // namespace treefall
