#include "daemon/transport/routes.h"

#include <re2/re2.h>

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "daemon/transport/api/api.h"
#include "daemon/transport/http/guards.h"
#include "daemon/transport/http/sessions.h"
#include "daemon/transport/receivers.h"
#include "daemon/web/assets.h"

namespace treefall {
namespace {

constexpr std::string_view kApi = "/api/v1/";
constexpr std::string_view kAssets = "/assets/";

constexpr char kContentPolicy[] =
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'";

// Pages and their files hold nothing of any report, so they need no token.
HttpResponse Serve(const HttpRequest& request, const Services&) {
  const std::string_view path = request.path;
  const std::string_view name =
      path.starts_with(kAssets) ? path.substr(kAssets.size()) : "index.html";
  const auto found = std::ranges::find(Assets(), name, &Asset::name);
  if (found == Assets().end()) return {404, "not found\n"};
  const Asset& asset = *found;
  const char* type = name.ends_with(".js")    ? "text/javascript; charset=utf-8"
                     : name.ends_with(".css") ? "text/css; charset=utf-8"
                     : name.ends_with(".svg") ? "image/svg+xml"
                                              : "text/html; charset=utf-8";
  const std::string tag = absl::StrCat("\"", absl::Hex(IdOfContent(asset.bytes)), "\"");
  const bool is_known = request.Header("if-none-match") == tag;
  return {is_known ? 304U : 200U,
          std::string(is_known ? "" : asset.bytes),
          type,
          {{"ETag", tag}, {"Cache-Control", "no-cache"}}};
}

HttpResponse Health(const HttpRequest&, const Services&) { return {200, "ok\n"}; }

HttpResponse Ready(const HttpRequest&, const Services& services) {
  if (services.readiness.IsReady()) return {200, "ok\n"};
  return {503, "the daemon cannot reach its cluster; its log says why\n"};
}

HttpResponse MetricsPage(const HttpRequest& request, const Services& services) {
  const absl::StatusOr<Grant> grant = Identify(request, services.access);
  const absl::Status allowed = grant.ok() ? grant->Check(Need::kReadAllProjects) : grant.status();
  if (!allowed.ok()) return api::ErrorOf(allowed);
  std::optional<uint64_t> dropped;
  if (const auto projects = services.insights.ListProjects(); projects.ok()) {
    uint64_t sum = 0;
    for (const ProjectFacts& project : *projects) {
      for (const auto& [host, reports] : project.dropped) sum += reports;
    }
    dropped = sum;
  }
  return {200, services.metrics.Text(services.insights.GetLoad(), dropped),
          "text/plain; version=0.0.4; charset=utf-8"};
}

struct Row {
  // Senders and probes know the daemon by any name, and learn nothing of any report.
  enum class For { kSentry, kSenders, kProbes, kPeople };

  const char* method;
  const char* path;
  RE2 pattern;
  For callers;
  HttpResponse (*answer)(const HttpRequest&, const Services&);
};

std::span<const Row> Rows() {
  using For = Row::For;
  constexpr auto kBytes = RE2::Latin1;
  static const Row rows[] = {
      {"POST",
       "/api/*/envelope/",
       {R"(.*/api/\d{1,18}/envelope/?)", kBytes},
       For::kSentry,
       receivers::AnswerSentry},
      {"POST",
       "/api/*/store/",
       {R"(.*/api/\d{1,18}/store/?)", kBytes},
       For::kSentry,
       receivers::AnswerSentry},
      {"POST", "/v1/logs", {"/v1/logs", kBytes}, For::kSenders, receivers::AnswerOtlp},
      {"POST", "/v1/traces", {"/v1/traces", kBytes}, For::kSenders, receivers::AnswerOtlp},
      {"GET", "/healthz", {"/healthz", kBytes}, For::kProbes, Health},
      {"GET", "/readyz", {"/readyz", kBytes}, For::kProbes, Ready},
      {"GET", "/metrics", {"/metrics", kBytes}, For::kProbes, MetricsPage},
      {"GET", "/", {"/", kBytes}, For::kPeople, Serve},
      {"GET", "/fleet", {"/fleet", kBytes}, For::kPeople, Serve},
      {"GET", "/issues/*", {"/issues/[^/]+", kBytes}, For::kPeople, Serve},
      {"GET", "/reports/*", {"/reports/[^/]+", kBytes}, For::kPeople, Serve},
      {"GET", "/assets/*", {"/assets/[^/]+", kBytes}, For::kPeople, Serve},
  };
  return rows;
}

// `row` is null for the API, and for a path that is no route.
HttpResponse Answer(const Row* row, const HttpRequest& request, const Services& services,
                    const Site& site) {
  // Under another name a browser has no cookie, so tokens make this check needless.
  if ((row == nullptr || row->callers == Row::For::kPeople) && services.access.IsOpen()) {
    if (const absl::Status host = CheckHost(request, site.host_names); !host.ok())
      return api::ErrorOf(host);
  }
  if (row == nullptr) {
    if (!request.path.starts_with(kApi)) return {404, "not found\n"};
    return api::Answer(request.path.substr(kApi.size()), request, services, site);
  }
  if (request.method == row->method || row->callers == Row::For::kSentry)
    return row->answer(request, services);
  const std::string method = row->method;
  return {.status = 405,
          .body = "use " + method + "\n",
          .headers = {{"Allow", method == "GET" ? "GET, HEAD" : method}}};
}

}  // namespace

std::vector<std::pair<std::string, std::string>> ListRoutes() {
  std::vector<std::pair<std::string, std::string>> routes;
  for (const Row& row : Rows()) routes.emplace_back(row.method, row.path);
  return routes;
}

BodyRoom::Sender SenderOf(const HttpRequest& head, const Access& access) {
  // This runs on the thread of all connections.
  constexpr auto kNever = Access::Waiting::kNever;
  absl::StatusOr<Grant> grant = Identify(head, access, kNever);
  if (!grant.ok()) grant = access.Identify(receivers::SentryKeyOf(head).value_or(""), kNever);
  return grant.ok() ? std::optional(grant->hash) : std::nullopt;
}

HttpResponse Route(const HttpRequest& request, const Services& services, const Site& site) {
  const auto found = std::ranges::find_if(
      Rows(), [&](const Row& row) { return RE2::FullMatch(request.path, row.pattern); });
  const Row* row = found != Rows().end() ? &*found : nullptr;
  HttpResponse response = Answer(row, request, services, site);
  if (response.status == 401 || response.status == 403) ++services.metrics.access_refused;
  if (row != nullptr && row->callers <= Row::For::kSenders) return response;
  response.headers.insert(response.headers.end(), {{"Content-Security-Policy", kContentPolicy},
                                                   {"Cross-Origin-Resource-Policy", "same-origin"},
                                                   {"Referrer-Policy", "same-origin"}});
  return response;
}

}  // namespace treefall
