// Converts a Sentry event to a report. docs/reference/intake.md says what becomes of each part.
#pragma once

#include <optional>
#include <string>

#include "analysis/intake/report_batch.h"
#include "analysis/json/reader.h"

namespace treefall::intake {

// Adds the event's report, with this id. Accepts any JSON object.
void AddEvent(const Json& event, const std::string& id, ReportBatch& batch);

// Returns the 16 bytes of an event id or a debug id, written with or without dashes.
std::optional<std::string> ParseUuid(std::string text);

}  // namespace treefall::intake
