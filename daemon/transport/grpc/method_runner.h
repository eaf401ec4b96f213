// Runs the RPCs within the daemon's limits, in the same way for gRPC and for HTTP.
#pragma once

#include <map>
#include <string>

#include "daemon/transport/grpc/call_limits.h"
#include "daemon/transport/grpc/methods.h"

namespace treefall::rpc {

// Thread-safe. Each transport has one, so the limits on queries and streams apply to each port.
class MethodRunner {
 public:
  // Returns the request's bytes, decompressed within the reservation.
  using Reader = absl::FunctionRef<absl::StatusOr<std::string>(Admission::Reservation&)>;
  using Sender = absl::FunctionRef<bool(const google::protobuf::Message&)>;

  explicit MethodRunner(const Services& services);

  // By path, such as "/treefall.v1.IngestService/Ingest".
  const std::map<std::string, Method>& methods() const { return methods_; }

  // `grant` must have the method's permission.
  absl::Status Run(const Method& method, const Grant& grant, std::string project_header,
                   Reader read, Sender send);

 private:
  ConcurrencyLimit& LimitFor(const Method& method);

  const Services& services_;
  std::map<std::string, Method> methods_;
  Admission query_admission_;
  ConcurrencyLimit intake_limit_{256, 192}, tail_limit_{256, 64};
  ConcurrencyLimit query_limit_{256, 64}, admin_limit_{64, 32};
};

// Encodes a google.rpc.RetryInfo.
std::string EncodeRetryInfo(int seconds);

}  // namespace treefall::rpc
