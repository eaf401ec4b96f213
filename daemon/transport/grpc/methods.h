// The table of the daemon's RPCs, with the access that each requires.
#pragma once

#include <google/protobuf/message.h>

#include <functional>
#include <string>
#include <vector>

#include "daemon/service/services.h"

namespace treefall::rpc {

// A call whose token has already been checked.
struct Call {
  const Services& services;
  const Grant& grant;
  Admission::Reservation& reservation;
  std::string project_header;
  // Returns false once the caller has gone.
  absl::FunctionRef<bool(const google::protobuf::Message&)> send;
};

struct Method {
  enum class Kind {
    kIntake,  // The request may be large, and uses the ingest memory. It is never cancelled.
    kQuery,   // It can be cancelled, and shutdown waits for it.
    kStream,  // Shutdown does not wait for it, because its reader may have stalled.
  };

  std::string service;
  std::string name;
  Permission permission;
  Kind kind;
  // Parses the request, confines it to the token's project, and runs it.
  std::function<absl::Status(std::string_view request, const Call&)> handler;
};

std::vector<Method> AllMethods();

}  // namespace treefall::rpc
