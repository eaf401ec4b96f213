// The daemon's gRPC port.
#pragma once

#include <cstddef>
#include <memory>

#include "absl/status/statusor.h"
#include "daemon/config/address.h"
#include "daemon/service/services.h"

namespace treefall {

// Serves treefall.v1, OTLP, health and reflection. Each call runs on a thread of its own.
class GrpcServer {
 public:
  // Fails with FailedPrecondition if it cannot listen.
  static absl::StatusOr<std::unique_ptr<GrpcServer>> Start(const Address& address,
                                                           const Certificate& certificate,
                                                           size_t max_request_bytes,
                                                           const Services& services);

  // Refuses new calls, and gives the running ones up to ten seconds to finish.
  virtual ~GrpcServer() = default;

  // Has the actual port, also if port 0 was requested.
  virtual const Address& address() const = 0;
};

}  // namespace treefall
