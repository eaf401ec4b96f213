#include "daemon/transport/sentry/sentry.h"

#include <re2/re2.h>

#include <algorithm>
#include <random>
#include <set>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "analysis/intake/report_batch.h"
#include "analysis/intake/sentry/envelope.h"
#include "analysis/intake/sentry/event.h"
#include "analysis/json/writer.h"
#include "common/status_macros.h"
#include "daemon/service/limits/encodings.h"
#include "daemon/service/limits/errors.h"
#include "daemon/service/limits/size_estimate.h"
#include "daemon/transport/http/auth.h"

namespace treefall::receivers {
namespace {

using intake::Envelope;

constexpr size_t kMaxEventBytes = size_t{8} << 20;

// Maps the type of an envelope item to the rate-limit category that tells an SDK to stop sending
// it.
constexpr std::pair<std::string_view, std::string_view> kCategories[] = {
    {"transaction", "transaction"},
    {"span", "span"},
    {"session", "session"},
    {"sessions", "session"},
    {"attachment", "attachment"},
    {"check_in", "monitor"},
    {"log", "log_item"},
    {"profile", "profile"},
    {"profile_chunk", "profile_chunk"},
    {"replay_event", "replay"},
    {"trace_metric", "trace_metric"}};

struct Receipt {
  std::string id;
  std::set<std::string> unwanted_categories;
};

std::string RandomId() {
  std::random_device random;
  return intake::IdOf(absl::StrJoin({random(), random(), random(), random()}, " "));
}

// Returns the name of the project with that number, if the key may send to it.
absl::StatusOr<std::string> ProjectFor(const HttpRequest& request, const std::string& key,
                                       int64_t number, const Services& services) {
  if (key.empty()) return absl::PermissionDeniedError("the request has no sentry_key");
  TREEFALL_ASSIGN(const Grant grant, IdentifyToken(key, request, services.access));
  TREEFALL_TRY(grant.Check(Permission::kIngest));
  absl::StatusOr<std::string> name = services.projects.NameOf(number);
  if (!name.ok() && !absl::IsNotFound(name.status())) return name;
  if (grant.Covers(name.value_or(""))) return name;
  return absl::PermissionDeniedError(absl::StrCat("the key is not for project ", number));
}

// The oldest SDKs send zlib data, often in base64, with no header that says so.
absl::StatusOr<std::string> UnwrapEvent(std::string body, Admission::Reservation& reservation) {
  std::string packed;
  const bool is_wrapped = body.starts_with('e') && absl::Base64Unescape(body, &packed);
  if (!is_wrapped && !body.starts_with('x')) return body;
  return Decompress(is_wrapped ? packed : body, "deflate", reservation);
}

// Returns the event's id.
absl::StatusOr<std::string> AddEvent(std::string_view payload, const Json& given_id,
                                     size_t max_depth, Admission::Reservation& reservation,
                                     intake::ReportBatch& batch) {
  if (payload.size() > kMaxEventBytes) return TooLargeError("the event is over 8 MiB");
  TREEFALL_TRY(ReserveForJson(payload, reservation));
  const absl::StatusOr<Json> event = Json::Parse(payload, max_depth);
  if (!event.ok() || !event->is_object()) {
    return absl::InvalidArgumentError(
        absl::StrCat("the event is ", event.ok() ? "no JSON object" : event.status().message()));
  }
  std::optional<std::string> id = intake::ParseUuid(given_id.text());
  if (!id) id = intake::ParseUuid((*event)["event_id"].text());
  if (!id) id = RandomId();
  intake::AddEvent(*event, *id, batch);
  TREEFALL_TRY(batch.status());
  return *std::move(id);
}

// If an envelope has both a valid event and a fault, the event is stored and the fault is returned.
absl::Status StoreEvents(const HttpRequest& request, int64_t number, bool is_envelope,
                         const Services& services, Receipt& receipt) {
  // The key is checked before the body is decompressed. If only the envelope's header can have the
  // key, just that line is decompressed first.
  const std::string encoding = request.Header("content-encoding");
  TREEFALL_ASSIGN(std::string key, SentryKeyOf(request));
  if (key.empty() && is_envelope) {
    Admission::Reservation reservation(services.admission);
    TREEFALL_ASSIGN(const std::string start, Decompress(request.body, encoding, reservation,
                                                        intake::kMaxEnvelopeHeaderBytes + 1));
    const Envelope head = intake::ReadEnvelope(start);
    if (!head.header.is_object()) return head.fault;
    TREEFALL_ASSIGN(key, SentryKeyOf(request, head.header["dsn"].text()));
  }
  TREEFALL_ASSIGN(const std::string project, ProjectFor(request, key, number, services));
  Admission::Reservation reservation(services.admission);
  TREEFALL_ASSIGN(std::string body, Decompress(request.body, encoding, reservation));
  if (!is_envelope) {
    TREEFALL_ASSIGN(body, UnwrapEvent(std::move(body), reservation));
  }
  Envelope envelope =
      is_envelope ? intake::ReadEnvelope(body) : Envelope{.items = {{"event", body}}};
  if (is_envelope && !envelope.header.is_object()) return envelope.fault;
  TREEFALL_TRY(SentryKeyOf(request, envelope.header["dsn"].text()).status());

  const Json none;
  const PipelineOptions& options = services.pipeline.options();
  intake::ReportBatch batch(
      project, options.limits, [&](size_t bytes) { return reservation.Grow(bytes); },
      SecretNames(options.secrets, options.not_secrets));
  receipt.id = intake::ParseUuid(envelope.header["event_id"].text()).value_or("");
  for (const auto& [type, payload] : envelope.items) {
    if (type != "event") {
      ++services.metrics.sentry_skipped;
      const auto* known =
          std::ranges::find(kCategories, type, [](const auto& each) { return each.first; });
      if (known != std::end(kCategories)) receipt.unwanted_categories.emplace(known->second);
      continue;
    }
    const bool is_first = batch.size() == 0;
    const absl::StatusOr<std::string> id =
        AddEvent(payload, is_first ? envelope.header["event_id"] : none, options.max_json_depth,
                 reservation, batch);
    envelope.fault.Update(id.status());
    if (id.ok() && is_first) receipt.id = *id;
  }
  if (batch.size() == 0) return envelope.fault;
  TREEFALL_TRY(reservation.ChargeToProject(project));
  TREEFALL_ASSIGN(const v1::IngestResponse stored,
                  services.pipeline.Ingest(batch.request(), /*all_or_none=*/true));
  for (const v1::IngestResult& result : stored.results()) {
    if (result.outcome() > v1::IngestResult::OUTCOME_DUPLICATE) {
      envelope.fault.Update(
          absl::InvalidArgumentError("the event was refused: " + result.reason()));
    }
  }
  return envelope.fault;
}

HttpResponse HandlePost(const HttpRequest& request, int64_t number, bool is_envelope,
                        const Services& services) {
  Receipt receipt;
  const absl::Status status = StoreEvents(request, number, is_envelope, services, receipt);
  HttpResponse response{.content_type = "application/json"};
  JsonWriter json;
  json.BeginObject();
  if (status.ok() && !receipt.id.empty()) json.Key("id").Text(absl::BytesToHexString(receipt.id));
  if (!status.ok()) {
    std::string message(status.message());
    std::ranges::replace_if(message, [](char c) { return c < ' ' || c > '~'; }, '?');
    json.Key("detail").Text(message).Key("reason").Text(v1::ErrorReason_Name(ReasonOf(status)));
    response = FailureOf(status, "", response.content_type);
    response.headers.emplace_back("X-Sentry-Error", message);
    if (response.status < 500 && !RetrySecondsOf(status)) ++services.metrics.requests_invalid;
  }
  // An SDK that receives this header ignores Retry-After.
  if (!receipt.unwanted_categories.empty() && !RetrySecondsOf(status)) {
    response.headers.emplace_back(
        "X-Sentry-Rate-Limits",
        "3600:" + absl::StrJoin(receipt.unwanted_categories, ";") + ":project");
  }
  json.EndObject();
  response.body = std::move(json).Finish();
  return response;
}

}  // namespace

absl::StatusOr<std::string> SentryKeyOf(const HttpRequest& request, const std::string& dsn) {
  static const RE2 in_header(R"re(sentry_key\s*=\s*"?([^\s,"]+))re", RE2::Latin1);
  static const RE2 in_dsn("://([^:@/]+)[^@/]*@", RE2::Latin1);
  std::string found[4] = {request.Parameter("sentry_key")};
  RE2::PartialMatch(request.Header("x-sentry-auth"), in_header, &found[1]);
  RE2::PartialMatch(request.Header("authorization"), in_header, &found[2]);
  RE2::PartialMatch(dsn, in_dsn, &found[3]);
  std::set<std::string> keys(std::begin(found), std::end(found));
  keys.erase("");
  if (keys.size() > 1) return absl::PermissionDeniedError("the request has keys that differ");
  return keys.empty() ? "" : *keys.begin();
}

HttpResponse HandleSentry(const HttpRequest& request, const Services& services) {
  static const RE2 route(R"(/(\d+)/(envelope|store)/?$)", RE2::Latin1);
  int64_t number = 0;
  std::string kind;
  RE2::PartialMatch(request.path, route, &number, &kind);
  HttpResponse response;
  if (request.method == "POST") {
    response = HandlePost(request, number, kind == "envelope", services);
  } else if (request.method == "OPTIONS") {
    response.headers = {{"Access-Control-Allow-Methods", "POST"},
                        {"Access-Control-Allow-Headers",
                         "authorization, baggage, content-encoding, content-type, sentry-trace, "
                         "x-requested-with, x-sentry-auth"},
                        {"Access-Control-Max-Age", "3600"}};
  } else {
    response = {.status = 405, .body = "use POST\n", .headers = {{"Allow", "POST, OPTIONS"}}};
  }
  OpenToAllSites(response);
  return response;
}

}  // namespace treefall::receivers
