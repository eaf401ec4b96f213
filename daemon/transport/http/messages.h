// HTTP requests and responses, independent of the HTTP library.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/status/status.h"
#include "daemon/service/access/access.h"

namespace treefall {

struct HttpRequest {
  // Sets `path` and `parameters` from the target of the request line, and decodes their escapes.
  void SetTarget(std::string_view target);

  // These return an empty string for what is absent. Header names are in lower case.
  std::string Header(const std::string& name) const;
  std::string Parameter(const std::string& name) const;

  std::string method;  // HEAD arrives as GET, and the server leaves out the response's body.
  std::string path;
  std::multimap<std::string, std::string> parameters;
  std::map<std::string, std::string> headers;
  std::string body;

  // A token that was found valid when the headers arrived.
  struct VerifiedToken {
    std::string token;
    Grant grant;
  };
  std::optional<VerifiedToken> verified;
};

struct HttpResponse {
  unsigned status = 200;
  std::string body;
  std::string content_type = "text/plain; charset=utf-8";
  std::vector<std::pair<std::string, std::string>> headers;

  // Sends one part of the body at once, and blocks while the client is slow. Returns false once the
  // client has gone.
  using Writer = std::function<bool(std::string_view)>;
  // If set, this makes the body in place of `body`. It runs on a thread of its own, within a
  // CancellationScope, and may last as long as the client reads.
  std::function<void(const Writer&)> stream;
};

// Returns a response with the HTTP code and headers that fit `status`. Logs internal errors.
HttpResponse FailureOf(const absl::Status& status, std::string body, std::string content_type);
// Adds only those headers.
void AddErrorHeaders(const absl::Status& status, HttpResponse& response);

// Adds the CORS headers that let any site read the response, as Sentry's browser SDK must.
void OpenToAllSites(HttpResponse& response);

}  // namespace treefall
