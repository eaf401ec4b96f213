// A Sentry event as a report. docs/guides/sentry.md says what becomes of each part.
#pragma once

#include <optional>
#include <string>

#include "analysis/json/reader.h"
#include "treefall/v1/report.pb.h"

namespace treefall::foreign {

// Any object will do. The report has no id.
v1::Report ReportOfEvent(const Json& event);

// The 16 bytes of an event id or a debug id, with or without dashes.
std::optional<std::string> ParseUuid(std::string text);

}  // namespace treefall::foreign
