// Converts the exceptions in OpenTelemetry exports to reports. docs/reference/intake.md has the
// rules.
#pragma once

#include <cstdint>

#include "analysis/intake/report_batch.h"
#include "analysis/json/reader.h"
#include "otlp/export.pb.h"

namespace treefall::intake {

// Adds a report for each exception. Returns how many log records or spans had no exception.
uint64_t AddExport(const otlp::LogsRequest& request, ReportBatch& batch);
uint64_t AddExport(const otlp::TracesRequest& request, ReportBatch& batch);

// Reads OTLP's JSON encoding, in which ids are hex. Reading continues after an error. The error has
// the path to the first value of the wrong kind, as in ".resourceLogs is no list".
absl::Status ReadOtlpJson(const Json& json, google::protobuf::Message& message);

}  // namespace treefall::intake
