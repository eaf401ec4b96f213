// How the courier and the CLI connect to a daemon.
#pragma once

#include <grpcpp/channel.h>
#include <grpcpp/support/channel_arguments.h>

#include <chrono>
#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "agent/spool/place.h"

namespace treefall {

// Those that a destination names, which may be a list with commas. They come in a random order, so
// that a fleet spreads over them.
std::vector<spool::Destination> EachServerOf(const spool::Destination& destination);

// Connects, and waits until that has worked or failed. Returns its state then.
grpc_connectivity_state AwaitConnection(grpc::Channel& channel, std::chrono::milliseconds patience);

// To one server. Where its name has several addresses, calls take turns among those that answer.
// With TLS, it verifies the daemon's certificate and name. InvalidArgument if the file of
// authorities cannot be used. It does not connect yet.
absl::StatusOr<std::shared_ptr<grpc::Channel>> OpenChannel(const spool::Destination& destination,
                                                           grpc::ChannelArguments arguments);

struct ConnectFailure {
  std::string cause;
  // The daemon may well be up, but is not to be trusted as things are.
  bool is_of_tls = false;
};

// Of gRPC's message for UNAVAILABLE, which wraps the cause in several layers of its own words.
ConnectFailure ExplainUnavailable(const std::string& message,
                                  const spool::Destination& destination);

}  // namespace treefall
