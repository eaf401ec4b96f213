// Receives the events of Sentry's SDKs, and stores them as reports.
#pragma once

#include <string>

#include "daemon/service/services.h"
#include "daemon/transport/http/messages.h"

namespace treefall::receivers {

// Handles the envelope and store endpoints with any method, including the check of the key.
HttpResponse HandleSentry(const HttpRequest& request, const Services& services);

// Returns the key in the request's headers or parameters, or in an envelope's `dsn`. The key is
// empty if there is none. Fails with PermissionDenied if they have different keys.
absl::StatusOr<std::string> SentryKeyOf(const HttpRequest& request, const std::string& dsn = "");

}  // namespace treefall::receivers
