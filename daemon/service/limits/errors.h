// The errors with which the daemon refuses work. Each carries a v1::ErrorReason, which the
// transports send to the client.
#pragma once

#include <optional>
#include <string>

#include "absl/status/status.h"
#include "treefall/v1/error.pb.h"

namespace treefall {

// ResourceExhausted, for a request that may succeed after a pause.
absl::Status OverloadedError(const std::string& message);
absl::Status OverQuotaError(const std::string& message, int retry_seconds);

// ResourceExhausted, for a request that will never fit. Released clients recognise this error by
// the words "larger than max", so a message that can reach a gRPC client must contain them.
absl::Status TooLargeError(const std::string& message);

// Unavailable, because the daemon is shutting down.
absl::Status StoppingError();

// Returns the reason that one of the functions above attached, or else the one for the code.
v1::ErrorReason ReasonOf(const absl::Status& status);

// Returns how long the sender should wait. Only overload and quota errors have a value.
std::optional<int> RetrySecondsOf(const absl::Status& status);

}  // namespace treefall
