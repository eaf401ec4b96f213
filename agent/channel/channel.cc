#include "agent/channel/channel.h"

#include <grpc/support/log.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/security/credentials.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <fstream>
#include <random>
#include <thread>

#include "absl/strings/match.h"
#include "absl/synchronization/mutex.h"
#include "common/status_macros.h"
#include "treefall/v1/error.pb.h"

namespace treefall {
namespace {

using Kind = CallStatus::Kind;
using std::chrono::system_clock;

constexpr size_t kMaxCallsInFlight = 16;
constexpr std::chrono::milliseconds kStopPollInterval(100);

absl::StatusOr<std::string> ReadCaCertificates(const std::string& file) {
  std::ifstream stream(file, std::ios::binary);
  std::string text(size_t{4} << 20, '\0');
  if (!stream || stream.read(text.data(), std::ssize(text)).bad()) {
    return absl::InvalidArgumentError("cannot read the CA certificates in " + file + " (" +
                                      std::strerror(errno) + ")");
  }
  text.resize(stream.gcount());
  const size_t start = text.find("-----BEGIN CERTIFICATE-----");
  if (start == std::string::npos)
    return absl::InvalidArgumentError(file + " has no certificate in PEM");
  return text.substr(start);
}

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
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  // Despite its name, this is how long an attempt to connect may take.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 5000);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 500);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 500);
  // Pings tell `tail` that a host has vanished. A gRPC server refuses pings under 5 minutes apart.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 330'000);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  return arguments;
}

// gRPC reports every failure to connect as UNAVAILABLE, and gives the cause only as text. The
// result chooses the advice for the user. It never decides whether a report is kept.
std::pair<Kind, std::string> ExplainConnectFailure(const std::string& message,
                                                   const spool::Destination& destination) {
  const auto says = [&](const char* words) { return absl::StrContains(message, words); };
  if (says("DNS resolution failed")) return {Kind::kNoDaemon, "the host's name is unknown"};
  // gRPC says this when it could not create a TLS connector.
  if (says("empty address list") && !destination.tls_ca.empty()) {
    return {Kind::kTlsFailed, destination.tls_ca + " has no certificate that can be read"};
  }
  if (says("http1.x") || says("ALPN")) return {Kind::kNoDaemon, "that is an HTTP port"};
  if (says("not in peer certificate")) {
    return {Kind::kTlsFailed, "its certificate is for another name"};
  }
  if (destination.UsesTls() && says("andshake")) {
    return {Kind::kTlsFailed,
            "the TLS handshake failed: the daemon has no TLS, or a certificate that has expired or "
            "is from no authority in " +
                (destination.tls_ca.empty() ? "this system; give yours in TREEFALL_TLS_CA"
                                            : destination.tls_ca)};
  }
  if (!says("; last error: ")) return {Kind::kNoDaemon, message};
  if (destination.UsesTls() || (!says("Socket closed") && !says("reset by peer"))) {
    return {Kind::kNoDaemon, message.substr(message.rfind(": ") + 2)};
  }
  return {Kind::kTlsFailed, "it hung up; if it has TLS, set TREEFALL_TLS=1 or TREEFALL_TLS_CA"};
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
  GrpcChannel(spool::Destination destination, std::shared_ptr<grpc::Channel> channel)
      : destination_(std::move(destination)), channel_(std::move(channel)), stub_(channel_) {}

  State Connect(std::chrono::seconds timeout) override {
    const auto deadline = system_clock::now() + timeout;
    while (true) {
      const grpc_connectivity_state state = channel_->GetState(true);
      if (state == GRPC_CHANNEL_READY) return State::kConnected;
      if (state == GRPC_CHANNEL_TRANSIENT_FAILURE) return State::kFailed;
      if (!channel_->WaitForStateChange(state, deadline)) return State::kConnecting;
    }
  }

  void CallEach(const std::string& method, std::span<const Message* const> requests,
                Message& response, std::chrono::seconds timeout,
                absl::FunctionRef<bool(const CallStatus&)> receive) override {
    std::deque<UnaryCall> calls;
    auto next = requests.begin();
    while (next != requests.end() || !calls.empty()) {
      for (; next != requests.end() && calls.size() < kMaxCallsInFlight; ++next) {
        UnaryCall& call = calls.emplace_back();
        Authorize(call.context);
        // With several calls, a deadline would also run while `receive` waits for a pager.
        if (requests.size() == 1) call.context.set_deadline(system_clock::now() + timeout);
        call.reader = stub_.PrepareUnaryCall(&call.context, method, Serialize(**next), &queue_);
        call.reader->StartCall();
        call.reader->Finish(&call.response, &call.status, &call.is_done);
      }
      UnaryCall& oldest = calls.front();
      if (!Await(oldest, timeout)) {
        receive({Kind::kTimedOut, absl::StatusCode::kDeadlineExceeded, "Deadline Exceeded"});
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
    const auto stream = stub_.PrepareCall(&context, method, &queue_);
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

  // The one place that decides what a finished call means, for the courier and the CLI alike.
  CallStatus Classify(const grpc::Status& status, const grpc::ClientContext& context) const {
    CallStatus result{Kind::kOther, static_cast<absl::StatusCode>(status.error_code()),
                      status.error_message(), status.error_details()};
    v1::ErrorReason reason = v1::REASON_UNSPECIFIED;
    const auto& trailers = context.GetServerTrailingMetadata();
    const auto found = trailers.find("treefall-reason");
    const bool has_reason = found != trailers.end();
    if (has_reason) {
      v1::ErrorReason_Parse(std::string(found->second.data(), found->second.size()), &reason);
    }
    switch (status.error_code()) {
      case grpc::OK:
        result.kind = Kind::kOk;
        break;
      case grpc::UNAUTHENTICATED:
      case grpc::PERMISSION_DENIED:
        result.kind = Kind::kAccessRefused;
        break;
      case grpc::INVALID_ARGUMENT:
        result.kind = Kind::kInvalid;
        break;
      case grpc::DEADLINE_EXCEEDED:
        if (!has_reason) result.kind = Kind::kTimedOut;
        break;
      case grpc::RESOURCE_EXHAUSTED:
        if (reason == v1::REASON_TOO_LARGE) {
          result.kind = Kind::kTooLarge;
        } else {
          // An older daemon that is busy sends no reason, but has a RetryInfo in the details.
          const bool is_explained = has_reason || !result.details.empty();
          result.kind = is_explained ? Kind::kBusy : Kind::kThrottled;
        }
        break;
      case grpc::UNAVAILABLE:
        // If the connection is up, a status with no reason is an older daemon's or a proxy's.
        if (has_reason || channel_->GetState(false) == GRPC_CHANNEL_READY) {
          result.kind = Kind::kUnavailable;
        } else {
          std::tie(result.kind, result.message) =
              ExplainConnectFailure(status.error_message(), destination_);
        }
        break;
      default:
        break;
    }
    return result;
  }

  const spool::Destination destination_;
  const std::shared_ptr<grpc::Channel> channel_;
  grpc::GenericStub stub_;
  grpc::CompletionQueue queue_;
};

}  // namespace

std::vector<spool::Destination> EachServerOf(const spool::Destination& destination) {
  std::vector<spool::Destination> each;
  for (const std::string& server : destination.Servers())
    each.emplace_back(destination).server = server;
  std::ranges::shuffle(each, std::random_device());
  return each;
}

absl::StatusOr<std::unique_ptr<Channel>> Channel::Open(const spool::Destination& destination,
                                                       User user) {
  // Debian builds Abseil with its deadlock detector on, which slows each of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  // gRPC's log would only repeat what a CallStatus says more clearly.
  if (const char* level = std::getenv("GRPC_VERBOSITY"); level == nullptr || *level == '\0') {
    gpr_set_log_function([](gpr_log_func_args*) {});
  }
  grpc::SslCredentialsOptions tls;
  if (!destination.tls_ca.empty()) {
    TREEFALL_ASSIGN(tls.pem_root_certs, ReadCaCertificates(destination.tls_ca));
  }
  const auto credentials =
      destination.UsesTls() ? grpc::SslCredentials(tls) : grpc::InsecureChannelCredentials();
  // Without "dns:///", gRPC would take a host named "unix" for a scheme.
  return std::make_unique<GrpcChannel>(
      destination,
      grpc::CreateCustomChannel("dns:///" + destination.server, credentials, ArgumentsFor(user)));
}

CallStatus Channel::Call(const std::string& method, const Message& request, Message& response,
                         std::chrono::seconds timeout) {
  CallStatus result;
  const Message* const requests[] = {&request};
  CallEach(method, requests, response, timeout, [&](const CallStatus& status) {
    result = status;
    return true;
  });
  return result;
}

CallStatus Channel::CallLarge(const std::string& method, const Message& request,
                              const Message& empty, Message& response,
                              std::chrono::seconds timeout) {
  constexpr int kRounds = 5;
  constexpr std::chrono::milliseconds kPause(100);
  CallStatus status = Call(method, request, response, timeout);
  for (int round = 1; status.kind == Kind::kThrottled; ++round) {
    if (round > kRounds) {
      status.kind = Kind::kTooLarge;
      break;
    }
    // Each round sends one more, so that a limit which refuses every Nth call cannot fit the
    // result.
    for (int sent = 0; sent < round; ++sent) {
      if (!Call(method, empty, response, timeout).ok()) return status;
    }
    std::this_thread::sleep_for(kPause);
    status = Call(method, request, response, timeout);
  }
  return status;
}

}  // namespace treefall
