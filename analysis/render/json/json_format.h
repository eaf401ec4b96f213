// Formats reports and trees as JSON. FormatJson returns one object on one line, without a newline,
// and is valid JSON whatever bytes the input has. Every field is always present, as null if it is
// unknown. docs/reference/json.md lists the fields.
#pragma once

#include <functional>
#include <string>

#include "analysis/json/writer.h"
#include "analysis/render/common/report_fields.h"
#include "treefall/v1/locate.pb.h"
#include "treefall/v1/query.pb.h"
#include "treefall/v1/report.pb.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// `report` must be as a query returns it: with frames and sources, and with every index in range.
// Past `max_bytes`, frames are left out, and `gaps` says so. `more_fields` may add fields to the
// object of each frame. `in_groups` leaves `tasks` empty, and adds `thread_groups` and
// `task_groups`.
using FrameFields = std::function<void(const v1::Frame&, JsonWriter&)>;
std::string FormatJson(const v1::Report& report, size_t max_bytes = kMaxPrintedBytes,
                       const FrameFields& more_fields = {}, bool in_groups = false);
std::string FormatJson(const v1::ReportSummary& report);
std::string FormatJson(const v1::LocateResponse& located);

// Returns one JSON object per node, each followed by a newline. See docs/reference/json.md.
std::string FormatJsonLines(const v1::Tree& tree);
// Writes the same objects as an array.
void WriteNodes(const v1::Tree& tree, JsonWriter& json);

}  // namespace treefall
