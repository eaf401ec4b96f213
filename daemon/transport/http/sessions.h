// Who is asking: a script, by its bearer token, or a browser, by its cookie.
#pragma once

#include <string>

#include "daemon/service/access/access.h"
#include "daemon/transport/http/messages.h"

namespace treefall {

absl::StatusOr<Grant> Identify(const HttpRequest& request, const Access& access,
                               Access::Waiting waiting = Access::Waiting::kAllowed);

// The value of Set-Cookie that signs a browser in, or with no secret out.
std::string SessionCookie(const HttpRequest& request, const std::string& secret, bool is_secure);

}  // namespace treefall
