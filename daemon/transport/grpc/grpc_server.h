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

  // Cancels the calls that are still running, and waits for their handlers.
  virtual ~GrpcServer() = default;

  // Sets the health status to NOT_SERVING. Calls are still served.
  virtual void FailHealthChecks() = 0;
  // Refuses new calls, and waits up to kDrainTimeout for the running ones.
  virtual void Drain() = 0;

  // Presents `certificate` to new connections. The server must have started with TLS.
  virtual void SetCertificate(const Certificate& certificate) = 0;

  // Has the actual port, also if port 0 was requested.
  virtual const Address& address() const = 0;
};

}  // namespace treefall
