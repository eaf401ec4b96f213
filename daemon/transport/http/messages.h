#pragma once

#include <map>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/status/status.h"

namespace treefall {

struct HttpRequest {
  // From the target of its first line. Escapes are undone.
  void SetTarget(std::string_view target);

  // Each is empty if there is none. A header's name is in lower case.
  std::string Header(const std::string& name) const;
  std::string Parameter(const std::string& name) const;

  std::string method;  // HEAD arrives as GET, and the server leaves out the answer's body.
  std::string path;
  std::multimap<std::string, std::string> parameters;
  std::map<std::string, std::string> headers;
  std::string body;
};

struct HttpResponse {
  unsigned status = 200;
  std::string body;
  std::string content_type = "text/plain; charset=utf-8";
  std::vector<std::pair<std::string, std::string>> headers;
};

// With the code and the headers for that status. It logs a failure that is the daemon's own.
HttpResponse FailureOf(const absl::Status& status, std::string body, std::string content_type);

// Lets a script of any site read the answer, as Sentry's SDK for browsers must.
void OpenToAllSites(HttpResponse& response);

}  // namespace treefall
