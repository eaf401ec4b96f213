// Makes a report's fingerprint from that of a Sentry event, and gives its variables their values.
#pragma once

#include <string>

#include "analysis/intake/masking/masker.h"
#include "analysis/json/reader.h"
#include "treefall/v1/report.pb.h"

namespace treefall::intake {

// What the variables need, beside the event and its report.
struct FingerprintInputs {
  std::string message;      // The event's own message, or "".
  std::string format;       // The format string that `message` was made from.
  const Json& crash_frame;  // As AddExceptions returns it.
};

// The report must have its exceptions and its tags.
void AddFingerprint(const Json& event, const FingerprintInputs& inputs, Masker& masker,
                    v1::Report& report);

}  // namespace treefall::intake
