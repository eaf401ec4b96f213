#pragma once

#include <cstddef>
#include <memory>

#include "absl/status/statusor.h"
#include "daemon/config/address.h"
#include "daemon/config/tls.h"
#include "daemon/service/services.h"

namespace treefall {

// Serves treefall.v1, health and reflection, each call on a thread of gRPC's.
class GrpcServer {
 public:
  // FailedPrecondition if it cannot listen.
  static absl::StatusOr<std::unique_ptr<GrpcServer>> Start(const Address& address,
                                                           const Certificate& certificate,
                                                           size_t max_request_bytes,
                                                           const Services& services);

  // Refuses new calls, and lets those under way finish, for up to ten seconds.
  virtual ~GrpcServer() = default;

  // With the port that it took.
  virtual const Address& address() const = 0;
};

}  // namespace treefall
