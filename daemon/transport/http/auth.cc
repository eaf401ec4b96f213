#include "daemon/transport/http/auth.h"

#include <arpa/inet.h>

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/text/quote.h"
#include "daemon/config/address.h"
#include "daemon/service/access/access.h"

namespace treefall {
namespace {

constexpr int kSessionSeconds = 30 * 24 * 3600;

// The name includes the port, because two daemons on one host would otherwise share the cookie.
std::string CookieName(const HttpRequest& request) {
  const std::string host = request.Header("host");
  const std::string port = host.substr(host.rfind(':') + 1);
  return "treefall" + (std::ranges::all_of(port, absl::ascii_isdigit) ? port : "");
}

}  // namespace

absl::StatusOr<Grant> Identify(const HttpRequest& request, const Access& access,
                               Access::Waiting waiting) {
  // An Authorization header of another scheme may belong to a proxy, and is ignored.
  if (const std::string secret = ParseBearerToken(request.Header("authorization"));
      !secret.empty()) {
    return IdentifyToken(secret, request, access, waiting);
  }
  const std::string start = CookieName(request) + "=";
  for (absl::string_view cookie : absl::StrSplit(request.Header("cookie"), ';')) {
    cookie = absl::StripAsciiWhitespace(cookie);
    if (absl::ConsumePrefix(&cookie, start))
      return access.IdentifyCookie(std::string(cookie), waiting);
  }
  return access.Identify("");
}

absl::StatusOr<Grant> IdentifyToken(const std::string& token, const HttpRequest& request,
                                    const Access& access, Access::Waiting waiting) {
  // The token may have been revoked while the body was arriving.
  const auto& verified = request.verified;
  if (verified && verified->token == token && access.CheckStillValid(verified->grant).ok()) {
    return verified->grant;
  }
  return access.Identify(token, waiting);
}

std::string SessionCookie(const HttpRequest& request, const std::string& secret, bool is_secure) {
  // Only the browser knows the prefix under which it sees the daemon.
  std::string path = request.Parameter("path");
  const auto is_allowed = [](char c) { return absl::ascii_isgraph(c) && c != ';'; };
  if (!path.starts_with('/') || !std::ranges::all_of(path, is_allowed)) path = "/";
  return absl::StrCat(CookieName(request), "=", secret.empty() ? "" : CookieForSecret(secret),
                      "; Max-Age=", secret.empty() ? 0 : kSessionSeconds, "; Path=", path,
                      "; HttpOnly; SameSite=Strict", is_secure ? "; Secure" : "");
}

absl::Status CheckHost(const HttpRequest& request, const std::vector<std::string>& names) {
  const std::string host = HostOf(request.Header("host"));
  in6_addr number{};
  // A request with no Host header is not from a browser.
  if (!request.headers.contains("host") || inet_pton(AF_INET, host.c_str(), &number) == 1 ||
      inet_pton(AF_INET6, host.c_str(), &number) == 1 || IsLoopbackHost(host) ||
      std::ranges::count(names, host) > 0) {
    return absl::OkStatus();
  }
  return absl::PermissionDeniedError(absl::StrCat("the daemon does not answer to the name ",
                                                  Quote(host), "; give it in --allow-hosts"));
}

absl::Status CheckSameOrigin(const HttpRequest& request, const std::string& public_url) {
  const std::string origin = AuthorityOf(request.Header("origin"));
  const std::string site = request.Header("sec-fetch-site");
  const bool is_own_origin = !request.headers.contains("origin") ||
                             origin == AuthorityOf(request.Header("host")) ||
                             (!public_url.empty() && origin == AuthorityOf(public_url));
  // Sec-Fetch-Site is right even if a proxy changes Host, but browsers send it only over HTTPS and
  // to loopback.
  if (site.empty() ? !is_own_origin : site != "same-origin") {
    return absl::PermissionDeniedError(
        "changes must come from the daemon's own pages; behind a proxy, give the daemon their "
        "address in --public-url");
  }
  // A form cannot send this type, and another site's script needs a CORS preflight for it.
  if (!absl::AsciiStrToLower(request.Header("content-type")).starts_with("application/json")) {
    return absl::PermissionDeniedError("changes need the header Content-Type: application/json");
  }
  return absl::OkStatus();
}

}  // namespace treefall
