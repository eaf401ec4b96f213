// The daemon's HTTP port.
#pragma once

#include <chrono>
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
  // The thread on which Handle runs. The pools are separate, so that slow queries, a flood of
  // reports and monitoring do not wait for each other.
  enum class Executor {
    kIoThread,
    kReadPool,   // The request is cancelled if its client goes.
    kWritePool,  // The request is never cancelled.
    kMetricsPool,
  };

  virtual ~HttpHandler() = default;

  // Returns the path under which the other methods see a request for `path`.
  virtual std::string RewritePath(std::string path) const = 0;
  // Says from the headers alone whose body will follow. It may set `head.verified`.
  virtual Sender IdentifySender(HttpRequest& head) const = 0;
  virtual Executor ExecutorFor(const HttpRequest& request) const = 0;
  // Several calls may run at once, each in a CancellationScope. An exception becomes a 500.
  virtual HttpResponse Handle(const HttpRequest& request) const = 0;
};

struct HttpLimits {
  size_t max_body_bytes = 0;
  // How long a connection may wait for its next request. 0 means no limit.
  std::chrono::nanoseconds idle_timeout{};
};

// Serves HTTP/1.1. One thread does all I/O asynchronously, so an idle connection costs only memory.
class HttpServer {
 public:
  // Fails with FailedPrecondition if it cannot listen. `handler` must outlive the server.
  static absl::StatusOr<std::unique_ptr<HttpServer>> Start(const Address& address,
                                                           const Certificate& certificate,
                                                           const HttpLimits& limits,
                                                           const HttpHandler& handler);

  // Drains, and waits until that is done.
  virtual ~HttpServer() = default;

  // Starts to drain, and returns at once. Streams are cancelled, and each other request has up to
  // kDrainTimeout. The port stays open until the requests now under way have been answered.
  virtual void Drain() = 0;

  // Presents `certificate` to new connections.
  virtual absl::Status SetCertificate(const Certificate& certificate) = 0;

  // Has the actual port, also if port 0 was requested.
  virtual const Address& address() const = 0;
};

}  // namespace treefall
