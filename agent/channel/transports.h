// The two kinds of Channel. Only Channel::Open uses this file.
#pragma once

#include <chrono>
#include <memory>
#include <string>

#include "agent/channel/channel.h"
#include "agent/spool/server_address.h"

namespace treefall {

inline constexpr std::chrono::milliseconds kStopPollInterval(100);

// `ca_certificates` is the content of `destination.tls_ca`.
std::unique_ptr<Channel> OpenGrpcChannel(const spool::Destination& destination,
                                         const spool::ServerAddress& address,
                                         const std::string& ca_certificates, Channel::User user);
absl::StatusOr<std::unique_ptr<Channel>> OpenHttpChannel(const spool::Destination& destination,
                                                         const spool::ServerAddress& address,
                                                         const std::string& ca_certificates);

// Returns the first of the environment variables that has a value, or null.
const char* FirstSetVariable(std::initializer_list<const char*> names);

}  // namespace treefall
