#pragma once

#include <functional>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/address.h"

namespace treefall {

struct HttpRequest {
  std::string method;  // HEAD arrives as GET, and the server leaves out the answer's body.
  std::string path;    // Without its query.
};

struct HttpResponse {
  unsigned status = 200;
  std::string body;
  std::string content_type = "text/plain; charset=utf-8";
  std::vector<std::pair<std::string, std::string>> headers;
};

// Serves HTTP/1.1 asynchronously on one thread of its own, so an idle connection costs only memory.
class HttpServer {
 public:
  // It runs on the server's thread, and so must not block.
  using Handler = std::function<HttpResponse(const HttpRequest&)>;

  // FailedPrecondition if it cannot listen.
  static absl::StatusOr<std::unique_ptr<HttpServer>> Start(const Address& address, Handler handler);

  // Closes every connection.
  virtual ~HttpServer() = default;

  // With the port that it took.
  virtual const Address& address() const = 0;
};

}  // namespace treefall
