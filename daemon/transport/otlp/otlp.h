// Receives OpenTelemetry's logs and traces, and stores the exceptions in them as reports.
#pragma once

#include <string>

#include "daemon/service/services.h"
#include "daemon/transport/http/messages.h"
#include "otlp/export.pb.h"

namespace treefall::receivers {

inline constexpr char kProjectHeader[] = "x-treefall-project";

// Handles OTLP over HTTP, including the check of the token.
HttpResponse HandleOtlp(const HttpRequest& request, const Services& services);

// A sender whose token allows ingest.
struct Exporter {
  const Grant& grant;
  std::string project_header;
  Admission::Reservation& reservation;
};

// Stores a parsed export. `Request` is otlp::LogsRequest or otlp::TracesRequest.
template <typename Request>
absl::StatusOr<otlp::Response> Export(const Request& request, const Exporter& exporter,
                                      const Services& services);

}  // namespace treefall::receivers
