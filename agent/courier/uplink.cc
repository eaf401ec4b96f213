#include "agent/courier/uplink.h"

#include <chrono>
#include <deque>
#include <utility>

#include "agent/channel/channel.h"
#include "treefall/v1/ingest.grpc.pb.h"

namespace treefall::courier {
namespace {

constexpr std::chrono::seconds kConnectTimeout{5};
constexpr std::chrono::seconds kCallTimeout{60};

CallResult::Kind KindOf(const grpc::Status& status) {
  switch (status.error_code()) {
    case grpc::OK:
      return CallResult::Kind::kOk;
    case grpc::UNAUTHENTICATED:
    case grpc::PERMISSION_DENIED:
      return CallResult::Kind::kTokenRefused;
    case grpc::INVALID_ARGUMENT:
      return CallResult::Kind::kBadRequest;
    case grpc::RESOURCE_EXHAUSTED:
      // gRPC gives this code to a message over the size limit, and daemons give it to overload.
      return status.error_message().find("larger than max") != std::string::npos
                 ? CallResult::Kind::kBadRequest
                 : CallResult::Kind::kRetry;
    default:
      return CallResult::Kind::kRetry;
  }
}

class GrpcUplink : public Uplink {
 public:
  explicit GrpcUplink(spool::Destination destination) : destination_(std::move(destination)) {}

  CallResult Ingest(const v1::IngestRequest& request, v1::IngestResponse* response) override {
    if (CallResult connected = stub_ ? CallResult() : Connect(); !connected.ok()) return connected;
    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() + kCallTimeout);
    if (!destination_.token.empty()) {
      context.AddMetadata("authorization", "Bearer " + destination_.token);
    }
    const grpc::Status status = stub_->Ingest(&context, request, response);
    // A new channel tries at once. The old one would add its own backoff to the courier's.
    if (!status.ok() && status.error_code() != grpc::RESOURCE_EXHAUSTED) stub_.reset();
    if (status.error_code() != grpc::UNAVAILABLE || is_connected_) {
      return {KindOf(status), status.error_message(),
              status.error_code() == grpc::RESOURCE_EXHAUSTED};
    }
    const ConnectFailure failure = ExplainUnavailable(status.error_message(), destination_);
    return {failure.is_of_tls ? CallResult::Kind::kTlsFailed : CallResult::Kind::kRetry,
            "cannot connect to " + destination_.server + ": " + failure.cause};
  }

 private:
  // Where connecting has failed, a call fails at once and says why.
  CallResult Connect() {
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    const auto opened = OpenChannel(destination_, arguments);
    if (!opened.ok()) return {CallResult::Kind::kTlsFailed, std::string(opened.status().message())};
    const grpc_connectivity_state state = AwaitConnection(**opened, kConnectTimeout);
    if (state != GRPC_CHANNEL_READY && state != GRPC_CHANNEL_TRANSIENT_FAILURE) {
      return {CallResult::Kind::kRetry, "no daemon answers at " + destination_.server};
    }
    is_connected_ = state == GRPC_CHANNEL_READY;
    stub_ = v1::IngestService::NewStub(*opened);
    return {};
  }

  bool is_connected_ = false;
  const spool::Destination destination_;
  std::unique_ptr<v1::IngestService::Stub> stub_;
};

// It stays with one daemon while that works, and goes on to the next within the same call.
class FailoverUplink : public Uplink {
 public:
  explicit FailoverUplink(const spool::Destination& destination) {
    for (spool::Destination& each : EachServerOf(destination)) links_.emplace_back(std::move(each));
  }

  CallResult Ingest(const v1::IngestRequest& request, v1::IngestResponse* response) override {
    CallResult worst;
    for (size_t tried = 0; tried < links_.size(); ++tried) {
      CallResult result = links_[current_].Ingest(request, response);
      if (result.kind != CallResult::Kind::kRetry && result.kind != CallResult::Kind::kTlsFailed)
        return result;
      // A daemon that is only down for a while says more of the future than one that is set up
      // wrongly.
      if (worst.kind != CallResult::Kind::kRetry) worst = result;
      if (result.is_busy) return result;
      current_ = (current_ + 1) % links_.size();
    }
    return worst;
  }

 private:
  std::deque<GrpcUplink> links_;
  size_t current_ = 0;
};

}  // namespace

std::unique_ptr<Uplink> Uplink::To(const spool::Destination& destination) {
  return std::make_unique<FailoverUplink>(destination);
}

}  // namespace treefall::courier
