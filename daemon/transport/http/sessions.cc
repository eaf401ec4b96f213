#include "daemon/transport/http/sessions.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "daemon/service/access/secrets.h"

namespace treefall {
namespace {

constexpr int kSessionSeconds = 30 * 24 * 3600;

// With the port, as two daemons on one host would else share the cookie.
std::string CookieName(const HttpRequest& request) {
  const std::string host = request.Header("host");
  const std::string port = host.substr(host.rfind(':') + 1);
  return "treefall" + (std::ranges::all_of(port, absl::ascii_isdigit) ? port : "");
}

}  // namespace

absl::StatusOr<Grant> Identify(const HttpRequest& request, const Access& access,
                               Access::Waiting waiting) {
  // A proxy in front may have an Authorization header of its own kind.
  if (const std::string secret = BearerOf(request.Header("authorization")); !secret.empty()) {
    return access.Identify(secret, waiting);
  }
  const std::string start = CookieName(request) + "=";
  for (absl::string_view cookie : absl::StrSplit(request.Header("cookie"), ';')) {
    cookie = absl::StripAsciiWhitespace(cookie);
    if (absl::ConsumePrefix(&cookie, start))
      return access.IdentifyCookie(std::string(cookie), waiting);
  }
  return access.Identify("");
}

std::string SessionCookie(const HttpRequest& request, const std::string& secret, bool is_secure) {
  return absl::StrCat(CookieName(request), "=", secret.empty() ? "" : CookieOf(secret),
                      "; Max-Age=", secret.empty() ? 0 : kSessionSeconds,
                      "; Path=/; HttpOnly; SameSite=Strict", is_secure ? "; Secure" : "");
}

}  // namespace treefall
