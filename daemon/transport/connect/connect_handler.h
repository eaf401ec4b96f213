// Serves the RPCs on the HTTP port, by the Connect protocol with binary protobuf.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "daemon/service/services.h"
#include "daemon/transport/grpc/method_runner.h"
#include "daemon/transport/http/http_server.h"

namespace treefall {

// Thread-safe. It must outlive the streams of its responses, and `services` must outlive it.
class ConnectHandler {
 public:
  // `host_names` are as for CheckHost.
  ConnectHandler(const Services& services, std::vector<std::string> host_names);

  // Whether `path` ends in /treefall.v1.SERVICE/METHOD, after any prefix that a proxy kept.
  static bool IsCall(std::string_view path);

  // These two require IsCall(request.path).
  HttpHandler::Executor ExecutorFor(const HttpRequest& request) const;
  HttpResponse Handle(const HttpRequest& request) const;

 private:
  const rpc::Method* Find(const HttpRequest& request) const;
  absl::StatusOr<Grant> Authorize(const rpc::Method& method, const HttpRequest& request) const;
  HttpResponse Unary(const rpc::Method& method, const HttpRequest& request) const;
  HttpResponse Stream(const rpc::Method& method, const HttpRequest& request) const;

  const Services& services_;
  const std::vector<std::string> host_names_;
  const std::unique_ptr<rpc::MethodRunner> runner_;
};

}  // namespace treefall
