#include "agent/courier/uplink.h"

#include <grpcpp/create_channel.h>

#include <chrono>
#include <utility>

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
    if (!stub_ && !Connect()) {
      return {CallResult::Kind::kRetry, "no daemon answers at " + destination_.server};
    }
    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() + kCallTimeout);
    if (!destination_.token.empty()) {
      context.AddMetadata("authorization", "Bearer " + destination_.token);
    }
    const grpc::Status status = stub_->Ingest(&context, request, response);
    // A new channel tries at once. The old one would add its own backoff to the courier's.
    if (!status.ok()) stub_.reset();
    return {KindOf(status), status.error_message()};
  }

 private:
  bool Connect() {
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
    arguments.SetMaxReceiveMessageSize(-1);
    // With no scheme, a host named "unix" would be taken for one.
    const std::shared_ptr<grpc::Channel> channel = grpc::CreateCustomChannel(
        "dns:///" + destination_.server, grpc::InsecureChannelCredentials(), arguments);
    const auto deadline = std::chrono::system_clock::now() + kConnectTimeout;
    for (grpc_connectivity_state state; (state = channel->GetState(true)) != GRPC_CHANNEL_READY;) {
      if (state == GRPC_CHANNEL_TRANSIENT_FAILURE) return false;
      if (!channel->WaitForStateChange(state, deadline)) return false;
    }
    stub_ = v1::IngestService::NewStub(channel);
    return true;
  }

  const spool::Destination destination_;
  std::unique_ptr<v1::IngestService::Stub> stub_;
};

}  // namespace

std::unique_ptr<Uplink> Uplink::To(const spool::Destination& destination) {
  return std::make_unique<GrpcUplink>(destination);
}

}  // namespace treefall::courier
