// The ways in for senders that know nothing of Treefall. Each makes reports and calls the pipeline.
#pragma once

#include <optional>
#include <string>

#include "daemon/http/messages.h"
#include "daemon/services.h"
#include "otlp/export.pb.h"

namespace treefall::receivers {

inline constexpr char kProjectHeader[] = "x-treefall-project";

// Each answers nothing for a path that is not its own.
std::optional<HttpResponse> AnswerSentry(const HttpRequest& request, const Services& services);
std::optional<HttpResponse> AnswerOtlp(const HttpRequest& request, const Services& services);

absl::StatusOr<otlp::Response> Export(const otlp::LogsRequest& request, const std::string& project,
                                      const Services& services);
absl::StatusOr<otlp::Response> Export(const otlp::TracesRequest& request,
                                      const std::string& project, const Services& services);

// Of a body, once it is decompressed.
inline constexpr size_t kLargestDecoded = size_t{100} << 20;

}  // namespace treefall::receivers
