// OpenTelemetry's exceptions as reports. docs/guides/opentelemetry.md has the rules.
#pragma once

#include <cstdint>

#include "analysis/intake/parcel.h"
#include "analysis/json/reader.h"
#include "otlp/export.pb.h"

namespace treefall::foreign {

// Each returns how many records or spans had no exception.
uint64_t AddExport(const otlp::LogsRequest& request, Parcel& parcel);
uint64_t AddExport(const otlp::TracesRequest& request, Parcel& parcel);

// By the mapping of OTLP, in which ids are hex. It reads all that it can. The error has the path to
// the first value of a wrong kind, as in ".resourceLogs is no list".
absl::Status ReadOtlpJson(const Json& json, google::protobuf::Message& message);

}  // namespace treefall::foreign
