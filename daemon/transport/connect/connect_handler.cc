#include "daemon/transport/connect/connect_handler.h"

#include <spdlog/spdlog.h>

#include "absl/strings/cord.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "analysis/json/writer.h"
#include "common/connect_protocol.h"
#include "common/status_macros.h"
#include "daemon/service/limits/encodings.h"
#include "daemon/service/limits/errors.h"
#include "daemon/service/query/parser.h"
#include "daemon/transport/http/auth.h"

namespace treefall {
namespace {

using connect_protocol::Envelope;

// A stream keeps its request until it ends, outside the budget for bodies.
constexpr size_t kMaxStreamRequestBytes = size_t{64} << 10;

// Returns the part of `path` that names a method, or an empty view.
std::string_view ProcedureIn(std::string_view path) {
  const size_t start = path.rfind("/treefall.v1.");
  if (start == std::string_view::npos) return {};
  path.remove_prefix(start);
  return std::ranges::count(path, '/') == 2 ? path : std::string_view();
}

void WriteDetail(std::string_view type, const std::string& bytes, JsonWriter& json) {
  const std::string padded = absl::Base64Escape(bytes);
  json.BeginObject().Key("type").Text(type);
  json.Key("value").Text(padded.substr(0, padded.find('='))).EndObject();
}

void WriteConnectError(const absl::Status& status, JsonWriter& json) {
  const std::string message(status.message());
  if (absl::IsInternal(status) || absl::IsDataLoss(status)) spdlog::error("{}", message);
  json.BeginObject().Key("code").Text(connect_protocol::kCodes.at(status.raw_code()).name);
  json.Key("message").Text(message).Key("details").BeginArray();
  if (const auto term = status.GetPayload(std::string(kQueryErrorPayload))) {
    WriteDetail(kQueryErrorPayload, std::string(*term), json);
  }
  if (const std::optional<int> seconds = RetrySecondsOf(status)) {
    WriteDetail("google.rpc.RetryInfo", rpc::EncodeRetryInfo(*seconds), json);
  }
  json.EndArray().EndObject();
}

HttpResponse UnaryResponse(const absl::Status& status, std::string message) {
  HttpResponse response{
      connect_protocol::kCodes.at(status.raw_code()).http_status,
      std::move(message),
      connect_protocol::kUnaryType,
      {{connect_protocol::kReasonHeader, v1::ErrorReason_Name(ReasonOf(status))}}};
  if (status.ok()) return response;
  JsonWriter json;
  WriteConnectError(status, json);
  response.body = std::move(json).Finish();
  response.content_type = "application/json";
  AddErrorHeaders(status, response);
  return response;
}

std::string EndOfStream(const absl::Status& status) {
  JsonWriter json;
  json.BeginObject();
  if (!status.ok()) WriteConnectError(status, json.Key("error"));
  json.Key("metadata").BeginObject().Key(connect_protocol::kReasonKey).BeginArray();
  json.Text(v1::ErrorReason_Name(ReasonOf(status))).EndArray().EndObject().EndObject();
  return Envelope{Envelope::kEndOfStream, std::move(json).Finish()}.Encode();
}

absl::StatusOr<std::string> DecodeMessage(std::string_view bytes, const std::string& encoding,
                                          Admission::Reservation& reservation) {
  return Decompress(bytes, bytes.empty() ? "" : encoding, reservation);
}

}  // namespace

ConnectHandler::ConnectHandler(const Services& services, std::vector<std::string> host_names)
    : services_(services),
      host_names_(std::move(host_names)),
      runner_(std::make_unique<rpc::MethodRunner>(services)) {}

bool ConnectHandler::IsCall(std::string_view path) { return !ProcedureIn(path).empty(); }

const rpc::Method* ConnectHandler::Find(const HttpRequest& request) const {
  const auto found = runner_->methods().find(std::string(ProcedureIn(request.path)));
  return found != runner_->methods().end() ? &found->second : nullptr;
}

HttpHandler::Executor ConnectHandler::ExecutorFor(const HttpRequest& request) const {
  const rpc::Method* method = Find(request);
  // For a stream, Handle only checks the token, which must not wait behind slow queries.
  return method != nullptr && method->kind == rpc::Method::Kind::kQuery
             ? HttpHandler::Executor::kReadPool
             : HttpHandler::Executor::kWritePool;
}

HttpResponse ConnectHandler::Handle(const HttpRequest& request) const {
  const rpc::Method* method = Find(request);
  if (method == nullptr) {
    return UnaryResponse(absl::UnimplementedError("the daemon has no such method"), "");
  }
  if (request.method != "POST") {
    return {.status = 405, .body = "use POST\n", .headers = {{"Allow", "POST"}}};
  }
  // Another site's page can send these types only after a CORS preflight, which fails above.
  const bool is_stream = method->kind == rpc::Method::Kind::kStream;
  const char* type = is_stream ? connect_protocol::kStreamType : connect_protocol::kUnaryType;
  if (!connect_protocol::HasType(request.Header("content-type"), type)) {
    return {415, absl::StrCat("the Content-Type must be ", type, "\n")};
  }
  return is_stream ? Stream(*method, request) : Unary(*method, request);
}

absl::StatusOr<Grant> ConnectHandler::Authorize(const rpc::Method& method,
                                                const HttpRequest& request) const {
  if (services_.access.IsOpen()) {
    if (request.headers.contains("origin")) {
      return absl::PermissionDeniedError("a daemon with no tokens takes no calls from web pages");
    }
    // Agents may use any name, as Sentry's SDKs may, because they learn nothing of any report.
    if (method.permission != Permission::kIngest) TREEFALL_TRY(CheckHost(request, host_names_));
  }
  // The dashboard's cookie does not count.
  TREEFALL_ASSIGN(Grant caller, IdentifyToken(ParseBearerToken(request.Header("authorization")),
                                              request, services_.access));
  TREEFALL_TRY(caller.Check(method.permission));
  return caller;
}

HttpResponse ConnectHandler::Unary(const rpc::Method& method, const HttpRequest& request) const {
  const absl::StatusOr<Grant> grant = Authorize(method, request);
  if (!grant.ok()) return UnaryResponse(grant.status(), "");
  std::string answer;
  const absl::Status status = runner_->Run(
      method, *grant, "",
      [&](Admission::Reservation& reservation) {
        return DecodeMessage(request.body, request.Header("content-encoding"), reservation);
      },
      [&](const google::protobuf::Message& response) {
        return response.SerializeToString(&answer);
      });
  return UnaryResponse(status, std::move(answer));
}

HttpResponse ConnectHandler::Stream(const rpc::Method& method, const HttpRequest& request) const {
  const auto end = [this](const absl::Status& status) {
    // The router counts refusals by their HTTP status, which for a stream is always 200.
    if (absl::IsUnauthenticated(status) || absl::IsPermissionDenied(status))
      ++services_.metrics.access_refused;
    return EndOfStream(status);
  };
  const auto failure = [&](const absl::Status& status) {
    return HttpResponse{200, end(status), connect_protocol::kStreamType};
  };
  const absl::StatusOr<Grant> grant = Authorize(method, request);
  if (!grant.ok()) return failure(grant.status());
  if (request.body.size() > kMaxStreamRequestBytes) {
    return failure(
        TooLargeError(absl::StrCat("the request is larger than max (", request.body.size(), " vs. ",
                                   kMaxStreamRequestBytes, ")")));
  }
  std::string_view rest = request.body;
  const std::optional<Envelope> envelope = Envelope::Take(rest);
  if (!envelope || envelope->flags > Envelope::kCompressed || !rest.empty()) {
    return failure(absl::InvalidArgumentError("the body must be one message in an envelope"));
  }
  const std::string encoding =
      envelope->flags == Envelope::kCompressed ? request.Header("connect-content-encoding") : "";
  HttpResponse response{.content_type = connect_protocol::kStreamType};
  response.stream = [this, &method, end, grant = *grant, encoding,
                     bytes = std::string(envelope->message)](const HttpResponse::Writer& write) {
    write(end(runner_->Run(
        method, grant, "",
        [&](Admission::Reservation& reservation) {
          return DecodeMessage(bytes, encoding, reservation);
        },
        [&](const google::protobuf::Message& message) {
          return write(Envelope{0, message.SerializeAsString()}.Encode());
        })));
  };
  return response;
}

}  // namespace treefall
