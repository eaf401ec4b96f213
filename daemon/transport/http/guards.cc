#include "daemon/transport/http/guards.h"

#include <arpa/inet.h>

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "common/text/quote.h"

namespace treefall {
namespace {

// Its host and port.
std::string AuthorityOf(std::string_view address) {
  if (const size_t scheme = address.find("://"); scheme != address.npos) {
    address.remove_prefix(scheme + 3);
  }
  return absl::AsciiStrToLower(std::string(address.substr(0, address.find('/'))));
}

}  // namespace

std::string HostOf(std::string_view address) {
  const std::string authority = AuthorityOf(address);
  if (authority.starts_with('[')) return authority.substr(1, authority.find(']') - 1);
  return authority.substr(0, authority.find(':'));
}

absl::Status CheckHost(const HttpRequest& request, const std::vector<std::string>& names) {
  const std::string host = HostOf(request.Header("host"));
  in6_addr number{};
  // A browser always sends one.
  if (!request.headers.contains("host") || inet_pton(AF_INET, host.c_str(), &number) == 1 ||
      inet_pton(AF_INET6, host.c_str(), &number) == 1 || host == "localhost" ||
      host.ends_with(".localhost") || std::ranges::count(names, host) > 0) {
    return absl::OkStatus();
  }
  return absl::PermissionDeniedError(absl::StrCat("the daemon does not answer to the name ",
                                                  Quote(host), "; give it in --allow-hosts"));
}

absl::Status CheckSameOrigin(const HttpRequest& request, const std::string& public_url) {
  const std::string origin = AuthorityOf(request.Header("origin"));
  const std::string site = request.Header("sec-fetch-site");
  const bool is_own = origin == AuthorityOf(request.Header("host")) ||
                      (!public_url.empty() && origin == AuthorityOf(public_url));
  if ((request.headers.contains("origin") && !is_own) || (!site.empty() && site != "same-origin")) {
    return absl::PermissionDeniedError("changes must come from the daemon's own pages");
  }
  // A form cannot send this, and a script of another site may not without asking.
  if (!absl::AsciiStrToLower(request.Header("content-type")).starts_with("application/json")) {
    return absl::PermissionDeniedError("changes need the header Content-Type: application/json");
  }
  return absl::OkStatus();
}

}  // namespace treefall
