#include "daemon/transport/routes.h"

#include <re2/re2.h>

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "daemon/transport/http/auth.h"
#include "daemon/transport/otlp/otlp.h"
#include "daemon/transport/sentry/sentry.h"
#include "daemon/web/assets.h"

namespace treefall {
namespace {

constexpr std::string_view kApi = "/api/v1/";
constexpr std::string_view kAssets = "/assets/";

constexpr char kContentPolicy[] =
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'";

// The dashboard's files contain no report data, so they need no token.
HttpResponse ServeFile(const HttpRequest& request, std::string_view name, const std::string& root) {
  const auto found = std::ranges::find(Assets(), name, &Asset::name);
  if (found == Assets().end()) return {404, "not found\n"};
  std::string bytes(found->bytes);
  if (name.ends_with(".html"))
    absl::StrReplaceAll({{"\"/assets/", "\"" + root + "/assets/"}}, &bytes);
  const char* type = name.ends_with(".js")    ? "text/javascript; charset=utf-8"
                     : name.ends_with(".css") ? "text/css; charset=utf-8"
                     : name.ends_with(".svg") ? "image/svg+xml"
                                              : "text/html; charset=utf-8";
  const std::string tag = absl::StrCat("\"", absl::Hex(IdOfContent(bytes)), "\"");
  const bool is_cached = request.Header("if-none-match") == tag;
  return {is_cached ? 304U : 200U,
          is_cached ? "" : std::move(bytes),
          type,
          {{"ETag", tag}, {"Cache-Control", "no-cache"}}};
}

// The page finds its files by relative links, which work under any prefix that a proxy strips. The
// public URL's path is better, if there is one: it also works for an address with no final slash.
HttpResponse ServeDashboard(const HttpRequest& request, const std::string& prefix) {
  const std::string_view path = request.path;
  const char* relative_root = path.rfind('/') == 0 ? "." : "..";
  return ServeFile(request, path.starts_with(kAssets) ? path.substr(kAssets.size()) : "index.html",
                   prefix.empty() ? relative_root : prefix);
}

HttpResponse Health(const HttpRequest&, const Services&) { return {200, "ok\n"}; }

HttpResponse Ready(const HttpRequest&, const Services& services) {
  const absl::Status ready = services.readiness.Check();
  if (ready.ok()) return {200, "ok\n"};
  return {503, absl::StrCat(ready.message(), "\n")};
}

HttpResponse MetricsPage(const HttpRequest& request, const Services& services) {
  const absl::StatusOr<Grant> grant = Identify(request, services.access);
  const absl::Status allowed =
      grant.ok() ? grant->Check(Permission::kReadAllProjects) : grant.status();
  if (!allowed.ok()) return api::ErrorOf(allowed);
  std::optional<uint64_t> dropped;
  if (const auto projects = services.insights.ListProjects(); projects.ok()) {
    uint64_t sum = 0;
    for (const ProjectSummary& project : *projects) {
      for (const auto& [host, reports] : project.dropped) sum += reports;
    }
    dropped = sum;
  }
  return {200, services.metrics.Text(services.insights.GetLoad(), dropped),
          "text/plain; version=0.0.4; charset=utf-8"};
}

struct Route {
  // Only kBrowser routes check the Host header. The others reveal nothing of any report.
  enum class Caller { kSentry, kOtlp, kProbe, kScraper, kBrowser };

  const char* method;
  const char* path;
  RE2 pattern;
  Caller caller;
  HttpResponse (*handler)(const HttpRequest&, const Services&);  // Null for kBrowser.
};

std::span<const Route> Routes() {
  using enum Route::Caller;
  using receivers::HandleOtlp;
  using receivers::HandleSentry;
  constexpr auto kBytes = RE2::Latin1;
  static const Route routes[] = {
      {"POST",
       "/api/*/envelope/",
       {R"(.*/api/\d{1,18}/envelope/?)", kBytes},
       kSentry,
       HandleSentry},
      {"POST", "/api/*/store/", {R"(.*/api/\d{1,18}/store/?)", kBytes}, kSentry, HandleSentry},
      {"POST", "/v1/logs", {"/v1/logs", kBytes}, kOtlp, HandleOtlp},
      {"POST", "/v1/traces", {"/v1/traces", kBytes}, kOtlp, HandleOtlp},
      {"GET", "/healthz", {"/healthz", kBytes}, kProbe, Health},
      {"GET", "/readyz", {"/readyz", kBytes}, kProbe, Ready},
      {"GET", "/metrics", {"/metrics", kBytes}, kScraper, MetricsPage},
      {"GET", "/", {"/", kBytes}, kBrowser},
      {"GET", "/fleet", {"/fleet", kBytes}, kBrowser},
      {"GET", "/issues/*", {"/issues/[^/]+", kBytes}, kBrowser},
      {"GET", "/reports/*", {"/reports/[^/]+", kBytes}, kBrowser},
      {"GET", "/assets/*", {"/assets/[^/]+", kBytes}, kBrowser},
  };
  return routes;
}

// Returns null for the API, and for an unknown path.
const Route* FindRoute(const std::string& path) {
  const auto found = std::ranges::find_if(
      Routes(), [&](const Route& route) { return RE2::FullMatch(path, route.pattern); });
  return found != Routes().end() ? &*found : nullptr;
}

bool IsServed(const std::string& path) {
  return path.starts_with(kApi) || FindRoute(path) != nullptr;
}

HttpResponse RunRoute(const Route* route, const HttpRequest& request, const Services& services,
                      const api::Site& site) {
  // With tokens this check is not needed, because a browser sends no cookie to another host name.
  if ((route == nullptr || route->caller == Route::Caller::kBrowser) && services.access.IsOpen()) {
    if (const absl::Status host = CheckHost(request, site.host_names); !host.ok())
      return api::ErrorOf(host);
  }
  if (route == nullptr) {
    if (!request.path.starts_with(kApi)) return {404, "not found\n"};
    return api::Handle(request.path.substr(kApi.size()), request, services, site);
  }
  if (request.method == route->method || route->caller == Route::Caller::kSentry) {
    return route->handler != nullptr ? route->handler(request, services)
                                     : ServeDashboard(request, PathOf(site.public_url));
  }
  const std::string method = route->method;
  return {.status = 405,
          .body = "use " + method + "\n",
          .headers = {{"Allow", method == "GET" ? "GET, HEAD" : method}}};
}

}  // namespace

Router::Router(const Services& services, api::Site site)
    : services_(services),
      calls_(services, site.host_names),
      site_(std::move(site)),
      prefix_(PathOf(site_.public_url)) {
  for (const Route& route : Routes()) site_.other_routes.emplace_back(route.method, route.path);
}

// A proxy may strip the prefix or keep it.
std::string Router::RewritePath(std::string path) const {
  // nginx leaves two slashes if its `location` has no final slash and its `proxy_pass` has one.
  if (path.starts_with("//")) path.erase(0, 1);
  if (prefix_.empty() || !(path + "/").starts_with(prefix_ + "/")) return path;
  if (path == prefix_) return IsServed(path) ? path : "/";
  // The prefix may also be how a route starts, as /reports is.
  const std::string rest = path.substr(prefix_.size());
  return IsServed(rest) || !IsServed(path) ? rest : path;
}

HttpHandler::Sender Router::IdentifySender(HttpRequest& head) const {
  constexpr auto kNever = Access::Waiting::kNever;
  std::string token = ParseBearerToken(head.Header("authorization"));
  absl::StatusOr<Grant> grant = Identify(head, services_.access, kNever);
  if (!grant.ok()) {
    token = receivers::SentryKeyOf(head).value_or("");
    grant = services_.access.Identify(token, kNever);
  }
  if (!grant.ok()) return std::nullopt;
  // A grant with no token came from a cookie, which must not stand in for a token.
  if (!token.empty()) head.verified = {token, *grant};
  return grant->hash;
}

HttpHandler::Executor Router::ExecutorFor(const HttpRequest& request) const {
  if (ConnectHandler::IsCall(request.path)) return calls_.ExecutorFor(request);
  if (request.method == "POST") return Executor::kWritePool;
  const Route* route = FindRoute(request.path);
  if (route == nullptr || route->caller <= Route::Caller::kOtlp) return Executor::kReadPool;
  // Probes, files and metrics must not wait behind slow queries.
  return route->caller == Route::Caller::kScraper ? Executor::kMetricsPool : Executor::kIoThread;
}

HttpResponse Router::Handle(const HttpRequest& request) const {
  const Route* route = FindRoute(request.path);
  HttpResponse response = ConnectHandler::IsCall(request.path)
                              ? calls_.Handle(request)
                              : RunRoute(route, request, services_, site_);
  if (response.status == 401 || response.status == 403) ++services_.metrics.access_refused;
  if (route != nullptr && route->caller <= Route::Caller::kOtlp) return response;
  response.headers.insert(response.headers.end(), {{"Content-Security-Policy", kContentPolicy},
                                                   {"Cross-Origin-Resource-Policy", "same-origin"},
                                                   {"Referrer-Policy", "same-origin"}});
  return response;
}

}  // namespace treefall
