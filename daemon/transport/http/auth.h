// Who sent an HTTP request, and the checks that keep another site's page, in a user's browser, from
// using the daemon.
#pragma once

#include <string>
#include <vector>

#include "daemon/service/access/access.h"
#include "daemon/transport/http/messages.h"

namespace treefall {

// Identifies a script by its bearer token, or a browser by its cookie.
absl::StatusOr<Grant> Identify(const HttpRequest& request, const Access& access,
                               Access::Waiting waiting = Access::Waiting::kAllowed);

// Like Access::Identify, but does not hash the request's `verified` token a second time.
absl::StatusOr<Grant> IdentifyToken(const std::string& token, const HttpRequest& request,
                                    const Access& access,
                                    Access::Waiting waiting = Access::Waiting::kAllowed);

// Returns the Set-Cookie value that signs a browser in, or signs it out if `secret` is empty. The
// request's parameter `path` limits the cookie to that path.
std::string SessionCookie(const HttpRequest& request, const std::string& secret, bool is_secure);

// Guards against DNS rebinding, in which another site points its own name at the daemon's address.
// The Host header must be an IP address, localhost, or one of `names`.
absl::Status CheckHost(const HttpRequest& request, const std::vector<std::string>& names);

// Guards a request that changes something against cross-site forgery. `public_url` may be empty.
absl::Status CheckSameOrigin(const HttpRequest& request, const std::string& public_url);

}  // namespace treefall
