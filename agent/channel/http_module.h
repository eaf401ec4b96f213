// Loads the module treefall-http.so.
#pragma once

#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "agent/channel/curl/http_client.h"

namespace treefall {

// With no `ca_certificates`, which are PEM, the client trusts the system's.
absl::StatusOr<std::unique_ptr<HttpClient>> NewHttpClient(const std::string& ca_certificates);

}  // namespace treefall
