// The ways in for senders that know nothing of Treefall. Each makes reports and calls the pipeline.
#pragma once

#include <string>

#include "daemon/service/services.h"
#include "daemon/transport/http/messages.h"
#include "otlp/export.pb.h"

namespace treefall::receivers {

inline constexpr char kProjectHeader[] = "x-treefall-project";

// Each checks the sender's token itself, as its protocol has that.
HttpResponse AnswerSentry(const HttpRequest& request, const Services& services);
HttpResponse AnswerOtlp(const HttpRequest& request, const Services& services);

// From a request's headers and parameters, and an envelope's `dsn`. Empty if they have none.
absl::StatusOr<std::string> SentryKeyOf(const HttpRequest& request, const std::string& dsn = "");

// One whose token is for ingest.
struct Exporter {
  const Grant& grant;
  std::string project_header;
  Admission::Pass& pass;
};

absl::StatusOr<otlp::Response> Export(const otlp::LogsRequest& request, const Exporter& exporter,
                                      const Services& services);
absl::StatusOr<otlp::Response> Export(const otlp::TracesRequest& request, const Exporter& exporter,
                                      const Services& services);

}  // namespace treefall::receivers
