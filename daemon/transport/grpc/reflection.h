// gRPC's reflection service. The one in gRPC's library cannot list generic services, and cannot
// limit how many threads anonymous callers hold.
#pragma once

#include <set>
#include <string>

#include "daemon/transport/grpc/server_call.h"

namespace treefall::rpc {

inline constexpr char kReflectionService[] = "grpc.reflection.v1alpha.ServerReflection";

// Answers the requests of a ServerReflectionInfo call until the caller ends the stream.
absl::Status ServeReflection(ServerCall& call, const std::set<std::string>& services);

}  // namespace treefall::rpc
