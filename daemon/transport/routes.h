// Routes the requests of the HTTP port to the receivers, the API, the probes and the dashboard.
#pragma once

#include "daemon/service/services.h"
#include "daemon/transport/api/api.h"
#include "daemon/transport/connect/connect_handler.h"
#include "daemon/transport/http/http_server.h"

namespace treefall {

class Router final : public HttpHandler {
 public:
  // `services` must outlive the router. The constructor fills in `site.other_routes`.
  Router(const Services& services, api::Site site);

  std::string RewritePath(std::string path) const override;
  Sender IdentifySender(HttpRequest& head) const override;
  Executor ExecutorFor(const HttpRequest& request) const override;
  HttpResponse Handle(const HttpRequest& request) const override;

 private:
  const Services& services_;
  const ConnectHandler calls_;
  api::Site site_;
  const std::string prefix_;  // The path of the public URL.
};

}  // namespace treefall
