// Keeps an exception in one request or job from ending the daemon.
#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <new>
#include <string>

#include "absl/functional/function_ref.h"
#include "absl/status/status.h"

namespace treefall {

inline std::atomic<uint64_t> caught_exceptions = 0;

// Runs `work`. If it throws, counts that and fails with Internal, which the caller logs as it does
// any internal error.
inline absl::Status CatchExceptions(absl::FunctionRef<absl::Status()> work) {
  // This one exists beforehand, because there may be no memory to make it when it is needed.
  static const absl::Status out_of_memory = absl::InternalError("the daemon ran out of memory");
  absl::Status status;
  try {
    return work();
  } catch (const std::bad_alloc&) {
    status = out_of_memory;
  } catch (const std::exception& error) {
    status = absl::InternalError(std::string("unexpected exception: ") + error.what());
  } catch (...) {
    status = absl::InternalError("unexpected exception");
  }
  ++caught_exceptions;
  return status;
}

}  // namespace treefall
