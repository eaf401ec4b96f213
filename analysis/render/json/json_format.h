#pragma once

#include <functional>
#include <string>

#include "analysis/json/writer.h"
#include "treefall/v1/locate.pb.h"
#include "treefall/v1/query.pb.h"
#include "treefall/v1/report.pb.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// Each is one JSON object on one line, with no newline, and is valid whatever bytes it was given.
// Every field is always present, as null where it is unknown. docs/reference/cli.md lists them.

// The report is as a query returns it: with frames and sources, and with every index in range.
// `more_fields` may add to the object of each frame.
using FrameFields = std::function<void(const v1::Frame&, JsonWriter&)>;
std::string FormatJson(const v1::Report& report, const FrameFields& more_fields = {});
std::string FormatJson(const v1::ReportSummary& report);
std::string FormatJson(const v1::LocateResponse& located);

// One JSON object a node, each on a line that ends in a newline. docs/guides/trees.md lists the
// fields.
std::string FormatJsonLines(const v1::Tree& tree);
// The same objects, as an array.
void WriteNodes(const v1::Tree& tree, JsonWriter& json);

}  // namespace treefall
