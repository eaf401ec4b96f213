#include "daemon/transport/api/api.h"

#include <optional>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/service/query/language/parse.h"
#include "daemon/transport/http/guards.h"
#include "daemon/transport/http/sessions.h"

namespace treefall::api {
namespace {

constexpr char kJson[] = "application/json";
constexpr size_t kLargestBody = size_t{64} << 10;

struct Row {
  std::string_view method;
  std::string_view route;
  Need need;
  absl::Status (*answer)(Call&);
};

absl::Status GetRoutes(Call& call);

constexpr Row kRoutes[] = {
    {"POST", "sign-in", Need::kNothing, SignIn},
    {"POST", "sign-out", Need::kNothing, SignOut},
    {"GET", "routes", Need::kNothing, GetRoutes},
    {"POST", "issues/resolve", Need::kAdmin, Change},
    {"POST", "issues/ignore", Need::kAdmin, Change},
    {"POST", "issues/reopen", Need::kAdmin, Change},
    {"POST", "issues/merge", Need::kAdmin, Change},
    {"POST", "issues/unmerge", Need::kAdmin, Change},
    {"GET", "status", Need::kRead, GetStatus},
    {"GET", "overview", Need::kRead, GetOverview},
    {"GET", "fleet", Need::kRead, GetFleet},
    {"GET", "stats", Need::kRead, GetStats},
    {"GET", "tree", Need::kRead, GetTree},
    {"GET", "issues", Need::kRead, ListIssues},
    {"GET", "issues/*", Need::kRead, GetIssue},
    {"GET", "issues/*/tags", Need::kRead, GetTags},
    {"GET", "reports", Need::kRead, ListReports},
    {"GET", "reports/*", Need::kRead, GetReport},
    {"GET", "reports/*/traceback", Need::kRead, GetTraceback},
    {"GET", "reports/*/view", Need::kRead, GetReportView},
};

// What stands for its *, or with none its last part.
std::optional<std::string_view> Match(std::string_view pattern, std::string_view route) {
  const size_t star = pattern.find('*');
  if (star == pattern.npos) {
    return pattern == route ? std::optional(route.substr(route.rfind('/') + 1)) : std::nullopt;
  }
  if (!route.starts_with(pattern.substr(0, star))) return std::nullopt;
  const std::string_view id = route.substr(star, route.find('/', star) - star);
  if (route.substr(star + id.size()) != pattern.substr(star + 1)) return std::nullopt;
  return id;
}

absl::Status GetRoutes(Call& call) {
  auto routes = ListRoutes();
  for (const Row& row : kRoutes)
    routes.emplace_back(row.method, std::string("/api/v1/").append(row.route));
  JsonWriter& json = call.json.BeginObject().Key("routes").BeginArray();
  for (const auto& [method, path] : routes) {
    json.BeginObject().Key("method").Text(method).Key("path").Text(path).EndObject();
  }
  json.EndArray().EndObject();
  return absl::OkStatus();
}

absl::Status Run(const Row& row, Call& call) {
  const HttpRequest& request = call.request;
  if (row.need != Need::kNothing) {
    TREEFALL_ASSIGN(call.grant, Identify(request, call.services.access));
    TREEFALL_TRY(call.grant.Check(row.need));
    call.project = request.Parameter("project");
    call.query = request.Parameter("query");
    TREEFALL_TRY(call.grant.Confine(call.project));
    TREEFALL_TRY(call.grant.ConfineQuery(call.query));
  }
  if (row.method == "POST") {
    TREEFALL_TRY(CheckSameOrigin(request, call.site.public_url));
    if (request.body.size() > kLargestBody)
      return absl::ResourceExhaustedError("the body is over 64 KiB");
  }
  return row.answer(call);
}

}  // namespace

HttpResponse ErrorOf(const absl::Status& status) {
  JsonWriter json;
  json.BeginObject().Key("error").Text(std::string(status.message()));
  v1::QueryError term;
  const auto payload = status.GetPayload(std::string(kQueryErrorPayload));
  if (payload && term.ParseFromString(std::string(*payload))) {
    json.Key("start").Number(term.start()).Key("end").Number(term.end());
  }
  json.EndObject();
  HttpResponse response = FailureOf(status, std::move(json).Finish() + "\n", kJson);
  response.headers.emplace_back("Cache-Control", "no-store");
  return response;
}

HttpResponse Answer(const std::string& route, const HttpRequest& request, const Services& services,
                    const Site& site) {
  for (const Row& row : kRoutes) {
    const std::optional<std::string_view> id = Match(row.route, route);
    if (!id) continue;
    if (request.method != row.method) {
      HttpResponse refusal = ErrorOf(absl::UnimplementedError("use " + std::string(row.method)));
      refusal.headers.emplace_back("Allow", row.method);
      return refusal;
    }
    Call call{request, services, site, std::string(*id)};
    if (const absl::Status status = Run(row, call); !status.ok()) return ErrorOf(status);
    HttpResponse response{
        200, std::move(call.json).Finish() + "\n", kJson, {{"Cache-Control", "no-store"}}};
    if (!call.set_cookie.empty()) response.headers.emplace_back("Set-Cookie", call.set_cookie);
    return response;
  }
  return ErrorOf(absl::NotFoundError("the API has no route " + Quote(route)));
}

bool Call::Has(const std::string& name) const {
  const std::string value = request.Parameter(name);
  return request.parameters.contains(name) && value != "0" && value != "false";
}

absl::StatusOr<uint32_t> Call::Number(const std::string& name, uint32_t fallback) const {
  const std::string text = request.Parameter(name);
  if (text.empty() || absl::SimpleAtoi(text, &fallback)) return fallback;
  return absl::InvalidArgumentError(
      absl::StrCat(name, " is ", Quote(text), "; give a whole number"));
}

}  // namespace treefall::api
