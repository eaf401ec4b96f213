#include "daemon/transport/api/api.h"

#include <optional>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/service/limits/errors.h"
#include "daemon/service/query/parser.h"
#include "daemon/transport/http/auth.h"

namespace treefall::api {
namespace {

constexpr char kJson[] = "application/json";
constexpr size_t kMaxBodyBytes = size_t{64} << 10;

struct Route {
  std::string_view method;
  std::string_view route;
  Permission permission;
  absl::Status (*handler)(Call&);
};

absl::Status GetRoutes(Call& call);

constexpr Route kRoutes[] = {
    {"POST", "sign-in", Permission::kNone, SignIn},
    {"POST", "sign-out", Permission::kNone, SignOut},
    {"GET", "routes", Permission::kNone, GetRoutes},
    {"POST", "issues/resolve", Permission::kAdmin, Change},
    {"POST", "issues/ignore", Permission::kAdmin, Change},
    {"POST", "issues/reopen", Permission::kAdmin, Change},
    {"POST", "issues/merge", Permission::kAdmin, Change},
    {"POST", "issues/unmerge", Permission::kAdmin, Change},
    {"POST", "issues/split", Permission::kAdmin, SplitIssue},
    {"POST", "libraries/add", Permission::kAdmin, ChangeLibraries},
    {"POST", "libraries/remove", Permission::kAdmin, ChangeLibraries},
    {"GET", "libraries", Permission::kRead, ListLibraries},
    {"GET", "status", Permission::kRead, GetStatus},
    {"GET", "alerts", Permission::kReadAllProjects, ListAlerts},
    {"GET", "overview", Permission::kRead, GetOverview},
    {"GET", "fleet", Permission::kRead, GetFleet},
    {"GET", "stats", Permission::kRead, GetStats},
    {"GET", "tree", Permission::kRead, GetTree},
    {"GET", "issues", Permission::kRead, ListIssues},
    {"GET", "issues/*", Permission::kRead, GetIssue},
    {"GET", "issues/*/tags", Permission::kRead, GetTags},
    {"GET", "issues/*/split", Permission::kRead, PreviewSplit},
    {"GET", "reports", Permission::kRead, ListReports},
    {"GET", "reports/*", Permission::kRead, GetReport},
    {"GET", "reports/*/traceback", Permission::kRead, GetTraceback},
    {"GET", "reports/*/view", Permission::kRead, GetReportView},
};

// If `route` matches, returns the part that the * matched, or the last part if there is no *.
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
  auto routes = call.site.other_routes;
  for (const Route& row : kRoutes)
    routes.emplace_back(row.method, std::string("/api/v1/").append(row.route));
  JsonWriter& json = call.json.BeginObject().Key("routes").BeginArray();
  for (const auto& [method, path] : routes) {
    json.BeginObject().Key("method").Text(method).Key("path").Text(path).EndObject();
  }
  json.EndArray().EndObject();
  return absl::OkStatus();
}

absl::Status Run(const Route& row, Call& call) {
  const HttpRequest& request = call.request;
  if (row.permission != Permission::kNone) {
    TREEFALL_ASSIGN(call.grant, Identify(request, call.services.access));
    TREEFALL_TRY(call.grant.Check(row.permission));
    call.project = request.Parameter("project");
    call.query = request.Parameter("query");
    TREEFALL_TRY(call.grant.Confine(call.project));
    TREEFALL_TRY(call.grant.ConfineQuery(call.query));
  }
  if (row.method == "POST") {
    TREEFALL_TRY(CheckSameOrigin(request, call.site.public_url));
    if (request.body.size() > kMaxBodyBytes) return TooLargeError("the body is over 64 KiB");
  }
  return row.handler(call);
}

}  // namespace

HttpResponse ErrorOf(const absl::Status& status) {
  JsonWriter json;
  json.BeginObject().Key("error").Text(std::string(status.message()));
  json.Key("reason").Text(v1::ErrorReason_Name(ReasonOf(status)));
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

HttpResponse Handle(const std::string& route, const HttpRequest& request, const Services& services,
                    const Site& site) {
  for (const Route& row : kRoutes) {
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

bool Call::HasFlag(const std::string& name) const {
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
