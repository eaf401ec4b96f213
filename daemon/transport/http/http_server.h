// The daemon's HTTP port.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "absl/status/statusor.h"
#include "daemon/config/address.h"
#include "daemon/transport/http/messages.h"

namespace treefall {

// What an HttpServer asks of the application. Only Handle may block.
class HttpHandler {
 public:
  // A token's hash, or nothing if the headers have no valid token.
  using Sender = std::optional<std::string>;
  // The thread on which Handle runs. Reads and writes have separate pools, so that slow queries and
  // a flood of reports do not wait for each other.
  enum class Executor { kIoThread, kReadPool, kWritePool };

  virtual ~HttpHandler() = default;

  // Says from the headers alone whose body will follow. It may set `head.verified`.
  virtual Sender IdentifySender(HttpRequest& head) const = 0;
  virtual Executor ExecutorFor(const HttpRequest& request) const = 0;
  // Several calls may run at once. An CancellationScope tells them when the server stops.
  virtual HttpResponse Handle(const HttpRequest& request) const = 0;
};

// Serves HTTP/1.1. One thread does all I/O asynchronously, so an idle connection costs only memory.
class HttpServer {
 public:
  // Fails with FailedPrecondition if it cannot listen. `handler` must outlive the server.
  static absl::StatusOr<std::unique_ptr<HttpServer>> Start(const Address& address,
                                                           const Certificate& certificate,
                                                           size_t max_body_bytes,
                                                           const HttpHandler& handler);

  // Waits for the running handlers, and closes every connection.
  virtual ~HttpServer() = default;

  // Has the actual port, also if port 0 was requested.
  virtual const Address& address() const = 0;
};

}  // namespace treefall
