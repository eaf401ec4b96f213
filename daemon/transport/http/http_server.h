#pragma once

#include <functional>
#include <memory>

#include "absl/status/statusor.h"
#include "daemon/config/address.h"
#include "daemon/config/tls.h"
#include "daemon/transport/http/body_room.h"
#include "daemon/transport/http/messages.h"

namespace treefall {

// Serves HTTP/1.1. One thread does all input and output asynchronously, so an idle connection costs
// only memory, and others run the handler.
class HttpServer {
 public:
  // Several may run at once, and may block. An AbandonmentScope tells them when the server stops.
  using Handler = std::function<HttpResponse(const HttpRequest&)>;
  // Says from the headers alone whose body is to follow. It must not block.
  using Identifier = std::function<BodyRoom::Sender(const HttpRequest&)>;

  // FailedPrecondition if it cannot listen.
  static absl::StatusOr<std::unique_ptr<HttpServer>> Start(const Address& address,
                                                           const Certificate& certificate,
                                                           size_t largest_body, Handler handler,
                                                           Identifier identify);

  // Waits for the handlers that are running, and closes every connection.
  virtual ~HttpServer() = default;

  // With the port that it took.
  virtual const Address& address() const = 0;
};

}  // namespace treefall
