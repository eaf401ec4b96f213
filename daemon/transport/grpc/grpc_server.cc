// The only file of the daemon that includes gRPC. Every method is served as a stream of bytes,
// which callers cannot tell: so nothing is decompressed or parsed until the token and the memory
// for that have been checked.
#include "daemon/transport/grpc/grpc_server.h"

#include <grpc/support/log.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/grpcpp.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/support/method_handler.h>
#include <grpcpp/support/server_interceptor.h>
#include <grpcpp/support/sync_stream.h>
#include <spdlog/spdlog.h>

#include <deque>
#include <protozero/pbf_writer.hpp>

#include "absl/synchronization/mutex.h"
#include "common/status_macros.h"
#include "daemon/service/limits/busy.h"
#include "daemon/service/limits/encodings.h"
#include "daemon/service/query/language/parse.h"
#include "daemon/transport/grpc/call_gate.h"
#include "daemon/transport/grpc/crowding.h"
#include "daemon/transport/grpc/methods.h"
#include "daemon/transport/receivers.h"
#include "storage/model/abandonment.h"

namespace treefall {
namespace {

using rpc::Method;
using Stream = grpc::ServerReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>;

constexpr std::chrono::seconds kDrainPatience(10);
constexpr std::chrono::milliseconds kLastAnswersPatience(250);
// More than the Dispatcher has seats and room for. Past it, gRPC answers RESOURCE_EXHAUSTED.
constexpr int kMostThreads = 1280;
constexpr std::chrono::seconds kRequestPatience(60);
constexpr int kIdleThreads = 16;
// For what has arrived and no thread has read. Past it, gRPC ends calls.
constexpr size_t kTransportBytes = size_t{64} << 20;
constexpr size_t kQueryBytes = size_t{32} << 20;
constexpr size_t kLargestQuery = size_t{4} << 20;
// A sender that vanishes in the middle of a request gives its thread back.
constexpr int kKeepaliveMilliseconds = 60'000;

// A google.rpc.Status with a RetryInfo, without which OpenTelemetry's exporters do not retry.
std::string RetryDetails(const absl::Status& status, int seconds) {
  std::string delay, info, any, details;
  protozero::pbf_writer(delay).add_int64(1, seconds);
  protozero::pbf_writer(info).add_message(1, delay);
  protozero::pbf_writer(any).add_string(1, "type.googleapis.com/google.rpc.RetryInfo");
  protozero::pbf_writer(any).add_message(2, info);
  protozero::pbf_writer(details).add_int32(1, status.raw_code());
  protozero::pbf_writer(details).add_string(2, std::string(status.message()));
  protozero::pbf_writer(details).add_message(3, any);
  return details;
}

grpc::Status ToGrpc(const absl::Status& status) {
  if (absl::IsInternal(status) || absl::IsDataLoss(status)) {
    spdlog::error("{}", std::string(status.message()));
  }
  std::string details(status.GetPayload(std::string(kQueryErrorPayload)).value_or(absl::Cord()));
  if (const std::optional<int> seconds = RetrySecondsOf(status))
    details = RetryDetails(status, *seconds);
  return {static_cast<grpc::StatusCode>(status.code()), std::string(status.message()), details};
}

std::string HeaderOf(const grpc::ServerContext& context, const char* name) {
  const auto found = context.client_metadata().find(name);
  return found != context.client_metadata().end()
             ? std::string(found->second.data(), found->second.size())
             : "";
}

// gRPC does not tell which message is compressed, but no request of ours starts as these do.
const char* EncodingOf(std::string_view bytes) {
  if (bytes.size() < 2) return nullptr;
  const auto first = static_cast<uint8_t>(bytes[0]), second = static_cast<uint8_t>(bytes[1]);
  if (first == 0x1f && second == 0x8b) return "gzip";
  return first == 0x78 && (first * 256 + second) % 31 == 0 ? "deflate" : nullptr;
}

// It empties `buffer`.
absl::StatusOr<std::string> TakeBytes(grpc::ByteBuffer& buffer, Admission::Pass& pass) {
  TREEFALL_TRY(pass.Grow(buffer.Length()));
  std::vector<grpc::Slice> slices;
  if (!buffer.Dump(&slices).ok()) return absl::InternalError("cannot read a request");
  std::string bytes;
  bytes.reserve(buffer.Length());
  buffer.Clear();
  for (const grpc::Slice& slice : slices) {
    bytes.append(reinterpret_cast<const char*>(slice.begin()), slice.size());
  }
  const char* encoding = EncodingOf(bytes);
  if (encoding == nullptr) return bytes;
  return Decode(bytes, encoding, pass);
}

// Answers the calls of every method.
class Dispatcher {
 public:
  explicit Dispatcher(const Services& services)
      : services_(services), queries_(kQueryBytes, kLargestQuery, services.metrics) {}

  CallGate& gate() { return gate_; }

  grpc::Status Answer(const Method& method, grpc::ServerContext& context, Stream& stream) {
    const auto run = [&] { return Run(method, context, stream); };
    const absl::Status status = method.kind == Method::Kind::kEndless ? run() : gate_.Pass(run);
    if (absl::IsUnauthenticated(status) || absl::IsPermissionDenied(status))
      ++services_.metrics.access_refused;
    return ToGrpc(status);
  }

 private:
  absl::Status Run(const Method& method, grpc::ServerContext& context, Stream& stream) {
    TREEFALL_ASSIGN(const Grant grant,
                    services_.access.Identify(BearerOf(HeaderOf(context, "authorization"))));
    TREEFALL_TRY(grant.Check(method.need));

    grpc::ByteBuffer buffer;
    TREEFALL_TRY(AwaitRequest(grant, context, stream, buffer));
    bool is_seated = false;
    absl::Status status = SeatsFor(method).Run(grant.hash, [&] {
      is_seated = true;
      return Serve(method, grant, buffer, context, stream);
    });
    if (!is_seated) ++services_.metrics.requests_busy;
    return status;
  }

  absl::Status AwaitRequest(const Grant& grant, grpc::ServerContext& context, Stream& stream,
                            grpc::ByteBuffer& buffer) {
    const WaitingRoom::Stay stay(waiting_, grant.hash, [&] { context.TryCancel(); });
    if (stay.is_refused()) {
      ++services_.metrics.requests_busy;
      return Busy("the daemon is busy; send it again later", 1);
    }
    // For a request over the size limit, gRPC has answered already.
    return stream.Read(&buffer) ? absl::OkStatus()
                                : absl::InvalidArgumentError("the call has no request");
  }

  Seats& SeatsFor(const Method& method) {
    if (method.kind == Method::Kind::kIntake) return intake_seats_;
    if (method.need != Need::kRead) return admin_seats_;
    return method.kind == Method::Kind::kEndless ? tail_seats_ : query_seats_;
  }

  absl::Status Serve(const Method& method, const Grant& grant, grpc::ByteBuffer& bytes_sent,
                     grpc::ServerContext& context, Stream& stream) {
    const bool is_intake = method.kind == Method::Kind::kIntake;
    Admission::Pass pass(is_intake ? services_.admission : queries_);
    TREEFALL_ASSIGN(const std::string request, TakeBytes(bytes_sent, pass));

    const AbandonmentScope scope(
        [&] { return !is_intake && (context.IsCancelled() || gate_.IsClosed()); });
    const auto send = [&](const google::protobuf::Message& response) {
      const grpc::Slice bytes(response.SerializeAsString());
      const grpc::ByteBuffer buffer(&bytes, 1);
      if (method.kind == Method::Kind::kEndless) return stream.Write(buffer);
      // It then leaves with the status.
      return stream.Write(buffer, grpc::WriteOptions().set_last_message());
    };
    return method.answer(
        request, {services_, grant, pass, HeaderOf(context, receivers::kProjectHeader), send});
  }

  const Services& services_;
  Admission queries_;
  CallGate gate_;
  WaitingRoom waiting_{256, kRequestPatience};
  Seats intake_seats_{256, 192}, tail_seats_{256, 64}, query_seats_{256, 64}, admin_seats_{64, 32};
};

// gRPC serves reflection itself, to anyone, and with a thread for each stream.
class ReflectionGuard final : public grpc::experimental::ServerInterceptorFactoryInterface {
 public:
  grpc::experimental::Interceptor* CreateServerInterceptor(
      grpc::experimental::ServerRpcInfo* call) override {
    const bool is_reflection = std::string_view(call->method()).starts_with("/grpc.reflection.");
    return is_reflection ? new Guard(room_, *call->server_context()) : nullptr;
  }

 private:
  class Guard final : public grpc::experimental::Interceptor {
   public:
    Guard(WaitingRoom& room, grpc::ServerContextBase& context) : room_(room), context_(context) {}

    void Intercept(grpc::experimental::InterceptorBatchMethods* step) override {
      using Point = grpc::experimental::InterceptionHookPoints;
      if (step->QueryInterceptionHookPoint(Point::POST_RECV_INITIAL_METADATA)) {
        stay_.emplace(room_, context_.peer(), [this] { context_.TryCancel(); });
        if (stay_->is_refused()) context_.TryCancel();
      }
      if (step->QueryInterceptionHookPoint(Point::PRE_SEND_STATUS)) stay_.reset();
      step->Proceed();
    }

   private:
    WaitingRoom& room_;
    grpc::ServerContextBase& context_;
    std::optional<WaitingRoom::Stay> stay_;
  };

  WaitingRoom room_{64, kRequestPatience};
};

// As gRPC's generated code makes one. Reflection lists a service for each such object.
class Service final : public grpc::Service {
 public:
  void Add(const Method& method, Dispatcher& dispatcher) {
    const auto answer = [&](Service*, grpc::ServerContext* context, Stream* stream) {
      return dispatcher.Answer(method, *context, *stream);
    };
    AddMethod(new grpc::internal::RpcServiceMethod(
        paths_.emplace_back("/" + method.service + "/" + method.name).c_str(),
        grpc::internal::RpcMethod::BIDI_STREAMING,
        new grpc::internal::BidiStreamingHandler<Service, grpc::ByteBuffer, grpc::ByteBuffer>(
            answer, this)));
  }

 private:
  std::deque<std::string> paths_;
};

void SetUpLibraries() {
  // Debian builds Abseil with its deadlock detector on, which slows each of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  // Anyone who reaches the port can make it log, as by a handshake that fails.
  gpr_set_log_function([](gpr_log_func_args* entry) { spdlog::debug("gRPC: {}", entry->message); });
  google::protobuf::SetLogHandler(
      [](google::protobuf::LogLevel, const char*, int, const std::string& text) {
        spdlog::warn("protobuf: {}", text);
      });
  grpc::EnableDefaultHealthCheckService(true);
  grpc::reflection::InitProtoReflectionServerBuilderPlugin();
}

std::shared_ptr<grpc::ServerCredentials> CredentialsOf(const Certificate& certificate) {
  if (certificate.empty()) return grpc::InsecureServerCredentials();
  grpc::SslServerCredentialsOptions options;
  options.pem_key_cert_pairs.push_back({certificate.key, certificate.chain});
  return grpc::SslServerCredentials(options);
}

class Server final : public GrpcServer {
 public:
  Server(Address address, const Services& services)
      : address_(std::move(address)), dispatcher_(services) {
    for (const Method& method : methods_) services_[method.service].Add(method, dispatcher_);
  }

  ~Server() override {
    if (server_ == nullptr) return;
    server_->GetHealthCheckService()->Shutdown();
    dispatcher_.gate().Close(kDrainPatience);
    server_->Shutdown(std::chrono::system_clock::now() + kLastAnswersPatience);
  }

  absl::Status Listen(const Certificate& certificate, size_t max_request_bytes) {
    // gRPC would only log why it cannot listen.
    if (const int error = ProbeListen(address_)) return ListenError(address_, "--grpc", error);

    grpc::ServerBuilder builder;
    int port = 0;
    builder.AddListeningPort(address_.Text(), CredentialsOf(certificate), &port);
    // With it, a second daemon could share the port and take half of the reports.
    builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
    builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMilliseconds);
    // gRPC's own has no limit on the result.
    builder.AddChannelArgument(GRPC_ARG_ENABLE_PER_MESSAGE_DECOMPRESSION, 0);
    builder.SetMaxReceiveMessageSize(static_cast<int>(max_request_bytes));
    builder.SetResourceQuota(grpc::ResourceQuota()
                                 .SetMaxThreads(kMostThreads)
                                 .Resize(kTransportBytes + 2 * max_request_bytes));
    builder.SetSyncServerOption(grpc::ServerBuilder::MAX_POLLERS, kIdleThreads);
    std::vector<std::unique_ptr<grpc::experimental::ServerInterceptorFactoryInterface>> guards;
    guards.push_back(std::make_unique<ReflectionGuard>());
    builder.experimental().SetInterceptorCreators(std::move(guards));
    for (auto& [name, service] : services_) builder.RegisterService(&service);
    server_ = builder.BuildAndStart();
    if (server_ == nullptr) {
      return absl::FailedPreconditionError("gRPC cannot serve on " + address_.Text() +
                                           "; --log-level debug shows why");
    }
    address_.port = static_cast<uint16_t>(port);
    for (const auto& [name, service] : services_)
      server_->GetHealthCheckService()->SetServingStatus(name, true);
    return absl::OkStatus();
  }

  const Address& address() const override { return address_; }

 private:
  Address address_;
  const std::vector<Method> methods_ = rpc::AllMethods();
  Dispatcher dispatcher_;
  std::map<std::string, Service> services_;
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<GrpcServer>> GrpcServer::Start(const Address& address,
                                                              const Certificate& certificate,
                                                              size_t max_request_bytes,
                                                              const Services& services) {
  SetUpLibraries();
  auto server = std::make_unique<Server>(address, services);
  TREEFALL_TRY(server->Listen(certificate, max_request_bytes));
  return server;
}

}  // namespace treefall
