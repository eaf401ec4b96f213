#include "daemon/service/exceptions.h"

#include <exception>
#include <new>

#include "absl/strings/str_cat.h"
#include "daemon/service/monitoring/metrics.h"

namespace treefall {

absl::Status CatchExceptions(absl::FunctionRef<absl::Status()> work) {
  // This one exists beforehand, because there may be no memory to make it when it is needed.
  static const absl::Status out_of_memory = absl::InternalError("the daemon ran out of memory");
  absl::Status status;
  try {
    return work();
  } catch (const std::bad_alloc&) {
    status = out_of_memory;
  } catch (const std::exception& error) {
    status = absl::InternalError(absl::StrCat("unexpected exception: ", error.what()));
  } catch (...) {
    status = absl::InternalError("unexpected exception");
  }
  ++Metrics::handler_exceptions;
  return status;
}

}  // namespace treefall
