#include "daemon/transport/otlp/otlp.h"

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "analysis/intake/otlp/otlp.h"
#include "analysis/json/writer.h"
#include "common/status_macros.h"
#include "daemon/service/limits/encodings.h"
#include "daemon/service/limits/size_estimate.h"
#include "daemon/transport/http/auth.h"

namespace treefall::receivers {
namespace {

constexpr char kProtobuf[] = "application/x-protobuf";
constexpr char kJson[] = "application/json";

template <typename Request>
absl::StatusOr<otlp::Response> ExportBody(const HttpRequest& http, bool is_json,
                                          const Services& services) {
  TREEFALL_ASSIGN(const Grant grant, IdentifyToken(ParseBearerToken(http.Header("authorization")),
                                                   http, services.access));
  TREEFALL_TRY(grant.Check(Permission::kIngest));
  Admission::Reservation reservation(services.admission);
  TREEFALL_ASSIGN(const std::string body,
                  Decompress(http.body, http.Header("content-encoding"), reservation));
  Request request;
  absl::Status read_error;
  if (is_json && !body.empty()) {
    TREEFALL_TRY(ReserveForJson(body, reservation));
    const absl::StatusOr<Json> json = Json::Parse(body, services.pipeline.options().max_json_depth);
    if (!json.ok())
      return absl::InvalidArgumentError(absl::StrCat("the body is ", json.status().message()));
    read_error = intake::ReadOtlpJson(*json, request);
  } else if (const absl::Status parsed = ParseWithinBudget(body, reservation, request);
             !parsed.ok()) {
    return absl::IsInvalidArgument(parsed)
               ? absl::InvalidArgumentError("the body is no OTLP export in protobuf")
               : parsed;
  }
  TREEFALL_ASSIGN(otlp::Response response,
                  Export(request, {grant, http.Header(kProjectHeader), reservation}, services));
  if (read_error.ok()) return response;
  return absl::InvalidArgumentError(
      absl::StrCat("the body", read_error.message(), "; all else in it is stored"));
}

HttpResponse OtlpError(const absl::Status& status, bool is_json) {
  otlp::Failure failure;
  failure.set_code(static_cast<int32_t>(status.code()));
  failure.set_message(std::string(status.message()));
  JsonWriter json;
  json.BeginObject()
      .Key("code")
      .Number(failure.code())
      .Key("message")
      .Text(failure.message())
      .EndObject();
  return FailureOf(status, is_json ? std::move(json).Finish() : failure.SerializeAsString(),
                   is_json ? kJson : kProtobuf);
}

}  // namespace

template <typename Request>
absl::StatusOr<otlp::Response> Export(const Request& request, const Exporter& exporter,
                                      const Services& services) {
  const std::string& project =
      exporter.grant.project.empty() ? exporter.project_header : exporter.grant.project;
  TREEFALL_TRY(exporter.reservation.ChargeToProject(project));
  const PipelineOptions& options = services.pipeline.options();
  intake::ReportBatch batch(
      project, options.limits, [&](size_t bytes) { return exporter.reservation.Grow(bytes); },
      SecretNames(options.secrets, options.not_secrets));
  const uint64_t skipped = intake::AddExport(request, batch);
  TREEFALL_TRY(batch.status());
  TREEFALL_ASSIGN(const v1::IngestResponse stored,
                  services.pipeline.Ingest(batch.request(), /*all_or_none=*/true));
  services.metrics.otlp_skipped += skipped;
  otlp::Response response;
  for (const v1::IngestResult& result : stored.results()) {
    if (result.outcome() != v1::IngestResult::OUTCOME_INVALID) continue;
    otlp::Response::PartialSuccess& partial = *response.mutable_partial_success();
    partial.set_rejected(partial.rejected() + 1);
    partial.set_error_message(result.reason());
  }
  return response;
}

template absl::StatusOr<otlp::Response> Export(const otlp::LogsRequest&, const Exporter&,
                                               const Services&);
template absl::StatusOr<otlp::Response> Export(const otlp::TracesRequest&, const Exporter&,
                                               const Services&);

HttpResponse HandleOtlp(const HttpRequest& request, const Services& services) {
  const bool is_logs = request.path == "/v1/logs";
  const std::string type = absl::AsciiStrToLower(request.Header("content-type"));
  const bool is_json = type.starts_with(kJson);
  if (!is_json && !type.starts_with(kProtobuf) && !type.starts_with("application/protobuf")) {
    return HttpResponse{415,
                        absl::StrCat("the Content-Type must be ", kProtobuf, " or ", kJson, "\n")};
  }
  const auto response = (is_logs ? ExportBody<otlp::LogsRequest>
                                 : ExportBody<otlp::TracesRequest>)(request, is_json, services);
  if (!response.ok()) return OtlpError(response.status(), is_json);
  if (!is_json) return HttpResponse{200, response->SerializeAsString(), kProtobuf};
  JsonWriter json;
  json.BeginObject();
  if (const auto& partial = response->partial_success(); partial.rejected() > 0) {
    json.Key("partialSuccess").BeginObject().Key(is_logs ? "rejectedLogRecords" : "rejectedSpans");
    json.Text(std::to_string(partial.rejected()))
        .Key("errorMessage")
        .Text(partial.error_message())
        .EndObject();
  }
  json.EndObject();
  return HttpResponse{200, std::move(json).Finish(), kJson};
}

}  // namespace treefall::receivers
