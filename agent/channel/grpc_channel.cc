// Calls a daemon over gRPC.
#include <grpc/support/log.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/security/credentials.h>

#include <deque>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/synchronization/mutex.h"
#include "agent/channel/transports.h"

namespace treefall {
namespace {

using Cause = CallStatus::Cause;
using std::chrono::system_clock;

constexpr size_t kMaxCallsInFlight = 16;
constexpr std::chrono::seconds kGrpcConnectTimeout(5);

grpc::ChannelArguments ArgumentsFor(Channel::User user) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetLoadBalancingPolicyName("round_robin");
  arguments.SetMaxReceiveMessageSize(-1);
  if (user == Channel::User::kCourier) {
    // A new channel must not inherit the reconnect backoff of the previous one.
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    return arguments;
  }
  // Despite its name, this is how long an attempt to connect may take.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 5000);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 500);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 500);
  // Pings tell `tail` that a host has vanished. A gRPC server refuses pings under 5 minutes apart.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 330'000);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  return arguments;
}

// Returns the variable whose proxy gRPC would use, or null. A loopback address would name the
// proxy's own host there.
const char* ProxyVariableFor(const std::string& host) {
  if (host == "localhost" || host == "[::1]" || host.starts_with("127.")) return nullptr;
  return FirstSetVariable({"grpc_proxy", "https_proxy", "http_proxy"});
}

// gRPC reports every failure to connect as UNAVAILABLE, and gives the cause only as text. The
// result chooses the advice for the user. It never decides whether a report is kept.
CallStatus ExplainConnectFailure(const std::string& message,
                                 const spool::Destination& destination) {
  const auto says = [&](const char* words) { return absl::StrContains(message, words); };
  if (says("DNS resolution failed")) {
    return NoDaemonStatus(Cause::kUnknownHost, "the host's name is unknown");
  }
  // gRPC says this when it could not create a TLS connector.
  if (says("empty address list") && !destination.tls_ca.empty()) {
    return TlsFailedStatus(destination.tls_ca + " has no certificate that can be read");
  }
  if (says("http1.x") || says("ALPN")) {
    return NoDaemonStatus(Cause::kNotADaemon, absl::StrCat("that is an HTTP port; give it as http",
                                                           destination.UsesTls() ? "s" : "", "://",
                                                           destination.server));
  }
  if (says("not in peer certificate"))
    return TlsFailedStatus("its certificate is for another name");
  if (destination.UsesTls() && says("andshake")) {
    return TlsFailedStatus(
        "the TLS handshake failed: the daemon has no TLS, or a certificate that has expired or "
        "is from no authority in " +
        (destination.tls_ca.empty() ? "this system; give yours in TREEFALL_TLS_CA"
                                    : destination.tls_ca));
  }
  if (!says("; last error: ")) return NoDaemonStatus(Cause::kNone, message);
  if (!destination.UsesTls() && (says("Socket closed") || says("reset by peer"))) {
    return TlsFailedStatus("it hung up; if it has TLS, set TREEFALL_TLS=1 or TREEFALL_TLS_CA");
  }
  const Cause cause = says("Connection refused")           ? Cause::kClosedPort
                      : says("imeout") || says("imed out") ? Cause::kNoAnswer
                                                           : Cause::kNone;
  return NoDaemonStatus(cause, message.substr(message.rfind(": ") + 2));
}

// gRPC gives the HTTP status of a response that is not gRPC only in its own message.
std::optional<int> HttpStatusIn(const std::string& message) {
  constexpr std::string_view kStart = "Received http2 header with status: ";
  int status = 0;
  if (message.starts_with(kStart) && absl::SimpleAtoi(message.substr(kStart.size()), &status)) {
    return status;
  }
  return std::nullopt;
}

grpc::ByteBuffer Serialize(const Channel::Message& message) {
  const grpc::Slice bytes(message.SerializeAsString());
  return {&bytes, 1};
}

grpc::Status Parse(const grpc::ByteBuffer& buffer, Channel::Message& message) {
  grpc::Slice bytes;
  const bool is_parsed = buffer.DumpToSingleSlice(&bytes).ok() &&
                         message.ParseFromArray(bytes.begin(), static_cast<int>(bytes.size()));
  return is_parsed ? grpc::Status::OK : grpc::Status(grpc::INTERNAL, "the response is malformed");
}

class GrpcChannel final : public Channel {
 public:
  GrpcChannel(spool::Destination destination, const char* proxy_variable,
              std::shared_ptr<grpc::ChannelCredentials> credentials, User user)
      : destination_(std::move(destination)),
        proxy_variable_(proxy_variable),
        credentials_(std::move(credentials)),
        user_(user) {}

  // Many hosts set a proxy for the internet only, so it is tried after the direct route.
  State Connect(std::chrono::seconds timeout) override {
    const State direct = AwaitConnection(*channel_, timeout);
    if (std::exchange(has_chosen_route_, true) || direct == State::kConnected) return direct;
    std::shared_ptr<grpc::Channel> proxied = Create(/*uses_proxy=*/true);
    if (AwaitConnection(*proxied, timeout) != State::kConnected) return direct;
    channel_ = std::move(proxied);
    return State::kConnected;
  }

  void CallEach(const std::string& method, std::span<const Message* const> requests,
                Message& response, std::chrono::seconds timeout,
                absl::FunctionRef<bool(const CallStatus&)> receive) override {
    if (!has_chosen_route_) Connect(kGrpcConnectTimeout);
    grpc::GenericStub stub(channel_);
    std::deque<UnaryCall> calls;
    auto next = requests.begin();
    while (next != requests.end() || !calls.empty()) {
      for (; next != requests.end() && calls.size() < kMaxCallsInFlight; ++next) {
        UnaryCall& call = calls.emplace_back();
        Authorize(call.context);
        // With several calls, a deadline would also run while `receive` waits for a pager.
        if (requests.size() == 1) call.context.set_deadline(system_clock::now() + timeout);
        const grpc::ByteBuffer request = Serialize(**next);
        if (ShouldCompress(request.Length()))
          call.context.set_compression_algorithm(GRPC_COMPRESS_GZIP);
        call.reader = stub.PrepareUnaryCall(&call.context, method, request, &queue_);
        call.reader->StartCall();
        call.reader->Finish(&call.response, &call.status, &call.is_done);
      }
      UnaryCall& oldest = calls.front();
      if (!Await(oldest, timeout)) {
        receive(TimedOutStatus());
        break;
      }
      if (oldest.status.ok()) oldest.status = Parse(oldest.response, response);
      const CallStatus status = Classify(oldest.status, oldest.context);
      calls.pop_front();
      if (!receive(status)) break;
    }
    for (UnaryCall& call : calls) call.context.TryCancel();
    for (UnaryCall& call : calls) {
      while (!Await(call, timeout)) continue;
    }
  }

  CallStatus Stream(const std::string& method, const Message& request, Message& response,
                    absl::FunctionRef<void()> receive,
                    absl::FunctionRef<bool()> should_stop) override {
    if (!has_chosen_route_) Connect(kGrpcConnectTimeout);
    grpc::ClientContext context;
    Authorize(context);
    bool is_stopped = false;
    // Waits for the only pending operation, and returns whether it succeeded.
    const auto await = [&] {
      void* tag = nullptr;
      bool ok = false;
      do {
        is_stopped = is_stopped || should_stop();
        if (is_stopped) context.TryCancel();
      } while (queue_.AsyncNext(&tag, &ok, system_clock::now() + kStopPollInterval) ==
               grpc::CompletionQueue::TIMEOUT);
      return ok;
    };
    const auto stream = grpc::GenericStub(channel_).PrepareCall(&context, method, &queue_);
    stream->StartCall(this);
    if (await()) {
      stream->WriteLast(Serialize(request), {}, this);
      await();
    }
    grpc::Status parsed, status;
    for (grpc::ByteBuffer buffer; !is_stopped;) {
      stream->Read(&buffer, this);
      if (!await() || is_stopped) break;
      parsed = Parse(buffer, response);
      is_stopped = !parsed.ok();
      if (parsed.ok()) receive();
    }
    stream->Finish(&status, this);
    await();
    return Classify(parsed.ok() ? status : parsed, context);
  }

 private:
  struct UnaryCall {
    grpc::ClientContext context;
    std::unique_ptr<grpc::GenericClientAsyncResponseReader> reader;
    grpc::ByteBuffer response;
    grpc::Status status;
    bool is_done = false;
  };

  static State AwaitConnection(grpc::Channel& channel, std::chrono::seconds timeout) {
    const auto deadline = system_clock::now() + timeout;
    while (true) {
      const grpc_connectivity_state state = channel.GetState(true);
      if (state == GRPC_CHANNEL_READY) return State::kConnected;
      if (state == GRPC_CHANNEL_TRANSIENT_FAILURE) return State::kFailed;
      if (!channel.WaitForStateChange(state, deadline)) return State::kConnecting;
    }
  }

  std::shared_ptr<grpc::Channel> Create(bool uses_proxy) const {
    grpc::ChannelArguments arguments = ArgumentsFor(user_);
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, uses_proxy ? 1 : 0);
    // Without "dns:///", gRPC would take a host named "unix" for a scheme.
    return grpc::CreateCustomChannel("dns:///" + destination_.server, credentials_, arguments);
  }

  void Authorize(grpc::ClientContext& context) const {
    if (!destination_.token.empty())
      context.AddMetadata("authorization", "Bearer " + destination_.token);
  }

  // Returns false on timeout.
  bool Await(const UnaryCall& call, std::chrono::seconds timeout) {
    const auto deadline = system_clock::now() + timeout;
    while (!call.is_done) {
      void* tag = nullptr;
      bool ok = false;
      if (queue_.AsyncNext(&tag, &ok, deadline) != grpc::CompletionQueue::GOT_EVENT) return false;
      *static_cast<bool*>(tag) = true;
    }
    return true;
  }

  CallStatus Classify(const grpc::Status& status, const grpc::ClientContext& context) const {
    const std::string message = status.error_message();
    const auto& trailers = context.GetServerTrailingMetadata();
    std::optional<std::string> reason;
    if (const auto found = trailers.find("treefall-reason"); found != trailers.end()) {
      reason.emplace(found->second.data(), found->second.size());
    } else if (const std::optional<int> http_status = HttpStatusIn(message)) {
      return StatusOfHttpPage(*http_status);
    } else if (status.error_code() == grpc::UNAVAILABLE &&
               channel_->GetState(false) != GRPC_CHANNEL_READY) {
      // If the connection is up, a status with no reason is an older daemon's or a proxy's.
      CallStatus failure = ExplainConnectFailure(message, destination_);
      if (proxy_variable_ != nullptr && failure.kind == CallStatus::Kind::kNoDaemon) {
        absl::StrAppend(&failure.message, "; ", proxy_variable_, " gave no connection either");
      }
      return failure;
    }
    return StatusOfRpc(static_cast<absl::StatusCode>(status.error_code()), message,
                       status.error_details(), reason);
  }

  const spool::Destination destination_;
  const char* const proxy_variable_;
  const std::shared_ptr<grpc::ChannelCredentials> credentials_;
  const User user_;
  std::shared_ptr<grpc::Channel> channel_ = Create(/*uses_proxy=*/false);
  bool has_chosen_route_ = proxy_variable_ == nullptr;
  grpc::CompletionQueue queue_;
};

}  // namespace

std::unique_ptr<Channel> OpenGrpcChannel(const spool::Destination& destination,
                                         const spool::ServerAddress& address,
                                         const std::string& ca_certificates, Channel::User user) {
  // Debian builds Abseil with its deadlock detector on, which slows each of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  // gRPC's log would only repeat what a CallStatus says more clearly.
  if (FirstSetVariable({"GRPC_VERBOSITY"}) == nullptr)
    gpr_set_log_function([](gpr_log_func_args*) {});
  return std::make_unique<GrpcChannel>(
      destination, ProxyVariableFor(address.host),
      destination.UsesTls() ? grpc::SslCredentials({.pem_root_certs = ca_certificates})
                            : grpc::InsecureChannelCredentials(),
      user);
}

}  // namespace treefall
