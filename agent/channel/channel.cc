#include "agent/channel/channel.h"

#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include <algorithm>
#include <cstring>
#include <fstream>
#include <random>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/str_split.h"
#include "absl/synchronization/mutex.h"

namespace treefall {
namespace {

absl::StatusOr<std::string> ReadAuthorities(const std::string& file) {
  std::ifstream stream(file, std::ios::binary);
  std::string text(size_t{4} << 20, '\0');
  if (!stream || stream.read(text.data(), std::ssize(text)).bad()) {
    return absl::InvalidArgumentError("cannot read the authorities for TLS in " + file + " (" +
                                      std::strerror(errno) + ")");
  }
  text.resize(stream.gcount());
  const size_t start = text.find("-----BEGIN CERTIFICATE-----");
  if (start == std::string::npos)
    return absl::InvalidArgumentError(file + " has no certificate in PEM");
  return text.substr(start);
}

}  // namespace

std::vector<spool::Destination> EachServerOf(const spool::Destination& destination) {
  std::vector<spool::Destination> each;
  for (const absl::string_view server : absl::StrSplit(destination.server, ',')) {
    each.emplace_back(destination).server = std::string(absl::StripAsciiWhitespace(server));
  }
  std::ranges::shuffle(each, std::random_device());
  return each;
}

grpc_connectivity_state AwaitConnection(grpc::Channel& channel,
                                        std::chrono::milliseconds patience) {
  const auto deadline = std::chrono::system_clock::now() + patience;
  grpc_connectivity_state state = channel.GetState(true);
  while (state != GRPC_CHANNEL_READY && state != GRPC_CHANNEL_TRANSIENT_FAILURE &&
         channel.WaitForStateChange(state, deadline)) {
    state = channel.GetState(true);
  }
  return state;
}

absl::StatusOr<std::shared_ptr<grpc::Channel>> OpenChannel(const spool::Destination& destination,
                                                           grpc::ChannelArguments arguments) {
  // Debian builds Abseil with its deadlock detector on, which slows each of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  grpc::SslCredentialsOptions tls;
  if (!destination.tls_ca.empty()) {
    absl::StatusOr<std::string> authorities = ReadAuthorities(destination.tls_ca);
    if (!authorities.ok()) return authorities.status();
    tls.pem_root_certs = *std::move(authorities);
  }
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetLoadBalancingPolicyName("round_robin");
  arguments.SetMaxReceiveMessageSize(-1);
  // With no scheme, a host named "unix" would be taken for one.
  return grpc::CreateCustomChannel(
      "dns:///" + destination.server,
      destination.UsesTls() ? grpc::SslCredentials(tls) : grpc::InsecureChannelCredentials(),
      arguments);
}

ConnectFailure ExplainUnavailable(const std::string& message,
                                  const spool::Destination& destination) {
  const auto says = [&](const char* words) { return absl::StrContains(message, words); };
  if (says("DNS resolution failed")) return {"the host's name is unknown"};
  // So gRPC puts it when it could make no connector.
  if (says("empty address list") && !destination.tls_ca.empty()) {
    return {destination.tls_ca + " has no certificate that can be read", true};
  }
  if (says("http1.x") || says("ALPN")) return {"that is an HTTP port"};
  if (says("not in peer certificate")) return {"its certificate is for another name", true};
  if (destination.UsesTls() && says("andshake")) {
    return {
        "the TLS handshake failed: the daemon has no TLS, or a certificate that has expired or "
        "is from no authority in " +
            (destination.tls_ca.empty() ? "this system; give yours in TREEFALL_TLS_CA"
                                        : destination.tls_ca),
        true};
  }
  if (!says("; last error: ")) return {message};
  const std::string last = message.substr(message.rfind(": ") + 2);
  if (destination.UsesTls() || (!says("Socket closed") && !says("reset by peer"))) return {last};
  return {"it hung up; if it has TLS, set TREEFALL_TLS=1 or TREEFALL_TLS_CA", true};
}

}  // namespace treefall
