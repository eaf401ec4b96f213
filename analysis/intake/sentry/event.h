// Converts a Sentry event to a report. docs/reference/intake.md says what becomes of each part.
#pragma once

#include <optional>
#include <string>

#include "analysis/json/reader.h"
#include "treefall/v1/report.pb.h"

namespace treefall::intake {

// Accepts any JSON object. The caller sets the report's id.
v1::Report ReportOfEvent(const Json& event);

// Returns the 16 bytes of an event id or a debug id, written with or without dashes.
std::optional<std::string> ParseUuid(std::string text);

}  // namespace treefall::intake
