// Keeps an exception in one request or job from ending the daemon.
#pragma once

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"

namespace treefall {

// Runs `work`. If it throws, counts that in Metrics::handler_exceptions and fails with Internal,
// which the caller logs as it does any internal error.
absl::Status CatchExceptions(absl::FunctionRef<absl::Status()> work);

}  // namespace treefall
