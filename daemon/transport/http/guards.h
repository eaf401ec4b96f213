// What keeps a page of some other site, in a user's browser, from using the daemon.
#pragma once

#include <string>
#include <vector>

#include "absl/status/status.h"
#include "daemon/transport/http/messages.h"

namespace treefall {

// The host of a URL or of a Host header, in lower case and without its port.
std::string HostOf(std::string_view address);

// Such a page can point a name of its own at the daemon's address, and would then be of the same
// origin. So a request must name the daemon by number, as localhost, or as one of `names`.
absl::Status CheckHost(const HttpRequest& request, const std::vector<std::string>& names);

// For a request that changes something. `public_url` may be empty.
absl::Status CheckSameOrigin(const HttpRequest& request, const std::string& public_url);

}  // namespace treefall
