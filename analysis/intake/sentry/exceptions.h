// Converts the exceptions, threads and frames of a Sentry event.
#pragma once

#include <span>
#include <string>

#include "analysis/json/reader.h"
#include "treefall/v1/report.pb.h"

namespace treefall::intake {

// Returns the items of a list, or of the `values` list in an object.
std::span<const Json> ValuesOf(const Json& json);

// Prints `value` on one line. `is_python` selects Python's notation and leaves
// strings unquoted, because Python's SDK sends each as a repr.
std::string PrintedText(const Json& value, bool is_python = false);

// Adds the exceptions and the threads. Sentry sends a flat list, so the chains and groups are
// rebuilt. Returns the frame that Sentry's fingerprint variables describe: the captured exception's
// innermost in-app frame, or else its innermost. That is null if it has no frames.
const Json& AddExceptions(const Json& event, v1::Report& report);

}  // namespace treefall::intake
