#include "daemon/api/api.h"

#include <optional>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "daemon/http/guards.h"
#include "daemon/query/language/parse.h"
#include "daemon/quote.h"

namespace treefall::api {
namespace {

struct Row {
  std::string_view method;
  std::string_view route;
  absl::Status (*answer)(Call&);
};

constexpr Row kRoutes[] = {
    {"POST", "issues/resolve", Change},
    {"POST", "issues/ignore", Change},
    {"POST", "issues/reopen", Change},
    {"POST", "issues/merge", Change},
    {"POST", "issues/unmerge", Change},
    {"GET", "status", GetStatus},
    {"GET", "overview", GetOverview},
    {"GET", "fleet", GetFleet},
    {"GET", "stats", GetStats},
    {"GET", "tree", GetTree},
    {"GET", "issues", ListIssues},
    {"GET", "issues/*", GetIssue},
    {"GET", "issues/*/tags", GetTags},
    {"GET", "reports", ListReports},
    {"GET", "reports/*", GetReport},
    {"GET", "reports/*/traceback", GetTraceback},
    {"GET", "reports/*/view", GetReportView},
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

HttpResponse AsJson(unsigned status, JsonWriter json) {
  return {
      status, std::move(json).Finish() + "\n", "application/json", {{"Cache-Control", "no-store"}}};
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
  return AsJson(HttpStatusOf(status), std::move(json));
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
    absl::Status status;
    if (row.method == "POST") status = CheckSameOrigin(request, site.public_url);
    if (status.ok()) status = row.answer(call);
    return status.ok() ? AsJson(200, std::move(call.json)) : ErrorOf(status);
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
