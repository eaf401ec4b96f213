#pragma once

#include <string>
#include <vector>

#include "daemon/service/services.h"
#include "daemon/transport/http/body_room.h"
#include "daemon/transport/http/messages.h"

namespace treefall {

// How people reach the daemon.
struct Site {
  std::string grpc_address;
  std::string public_url;  // Empty if none was given.
  std::vector<std::string> host_names;
  bool has_tls = false;
};

// The method and the path of each route outside the API, with * for an id or a name.
std::vector<std::pair<std::string, std::string>> ListRoutes();

// An HttpServer::Identifier.
BodyRoom::Sender SenderOf(const HttpRequest& head, const Access& access);

// Answers every request to the daemon's HTTP port.
HttpResponse Route(const HttpRequest& request, const Services& services, const Site& site);

}  // namespace treefall
