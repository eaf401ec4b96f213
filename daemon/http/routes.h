#pragma once

#include "daemon/http/http_server.h"

namespace treefall {

// Answers every request to the daemon's HTTP port.
HttpResponse Route(const HttpRequest& request);

}  // namespace treefall
