#include "daemon/http/routes.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "daemon/api/api.h"
#include "daemon/http/guards.h"
#include "daemon/receivers/receivers.h"
#include "daemon/web/assets.h"

namespace treefall {
namespace {

constexpr std::string_view kApi = "/api/v1/";
constexpr std::string_view kAssets = "/assets/";

constexpr char kContentPolicy[] =
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'";

bool IsPage(std::string_view path) {
  const auto has_id_after = [&](std::string_view start) {
    return path.starts_with(start) && path.size() > start.size() &&
           path.find('/', start.size()) == path.npos;
  };
  return path == "/" || path == "/fleet" || has_id_after("/issues/") || has_id_after("/reports/");
}

const Asset* AssetFor(std::string_view path) {
  if (!IsPage(path) && !path.starts_with(kAssets)) return nullptr;
  const std::string_view name = IsPage(path) ? "index.html" : path.substr(kAssets.size());
  const auto found = std::ranges::find(Assets(), name, &Asset::name);
  return found != Assets().end() ? &*found : nullptr;
}

HttpResponse Serve(const Asset& asset, const HttpRequest& request) {
  const std::string_view name = asset.name;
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

HttpResponse MetricsPage(const Services& services) {
  uint64_t dropped = 0;
  for (const ProjectFacts& project :
       services.insights.ListProjects().value_or(std::vector<ProjectFacts>())) {
    for (const auto& [host, reports] : project.dropped) dropped += reports;
  }
  return {200, services.metrics.Text(services.insights.GetLoad(), dropped),
          "text/plain; version=0.0.4; charset=utf-8"};
}

HttpResponse Answer(const HttpRequest& request, const Services& services, const Site& site) {
  const std::string& path = request.path;
  // These two are asked by a service's name, and tell nothing of any report.
  const bool is_probe = path == "/healthz" || path == "/metrics";
  if (const absl::Status host = CheckHost(request, site.host_names); !is_probe && !host.ok()) {
    return api::ErrorOf(host);
  }
  if (path.starts_with(kApi)) return api::Answer(path.substr(kApi.size()), request, services, site);
  const Asset* asset = AssetFor(path);
  if (asset == nullptr && !is_probe) return {404, "not found\n"};
  if (request.method != "GET") {
    return {.status = 405, .body = "use GET\n", .headers = {{"Allow", "GET, HEAD"}}};
  }
  if (asset != nullptr) return Serve(*asset, request);
  return path == "/healthz" ? HttpResponse{200, "ok\n"} : MetricsPage(services);
}

}  // namespace

HttpResponse Route(const HttpRequest& request, const Services& services, const Site& site) {
  // A sender may know the daemon by any name, and learns nothing of any report.
  if (auto taken = receivers::AnswerSentry(request, services)) return *std::move(taken);
  if (auto taken = receivers::AnswerOtlp(request, services)) return *std::move(taken);
  HttpResponse response = Answer(request, services, site);
  response.headers.insert(response.headers.end(), {{"Content-Security-Policy", kContentPolicy},
                                                   {"Cross-Origin-Resource-Policy", "same-origin"},
                                                   {"Referrer-Policy", "same-origin"}});
  return response;
}

}  // namespace treefall
