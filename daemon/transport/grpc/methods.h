// Every RPC that the daemon serves, with what it asks of its caller.
#pragma once

#include <google/protobuf/message.h>

#include <functional>
#include <string>
#include <vector>

#include "daemon/service/services.h"

namespace treefall::rpc {

// A call whose caller has what its method needs.
struct Call {
  const Services& services;
  const Grant& grant;
  Admission::Pass& pass;
  std::string project_header;
  // False once the caller has gone.
  absl::FunctionRef<bool(const google::protobuf::Message&)> send;
};

struct Method {
  enum class Kind {
    kIntake,   // Its request may be large, and shares the memory for ingest. It runs to its end.
    kQuery,    // The daemon's end waits for it.
    kEndless,  // It does not: a reader that has stalled must not hold that up.
  };

  std::string service;
  std::string name;
  Need need;
  Kind kind;
  // It parses the request, confines it to the token's project, and heeds an AbandonmentScope.
  std::function<absl::Status(std::string_view request, const Call&)> answer;
};

std::vector<Method> AllMethods();

}  // namespace treefall::rpc
