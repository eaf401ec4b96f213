// Every method is served as a stream of raw bytes, which makes no difference to callers. That way
// nothing is decompressed or parsed until the token and the memory for it have been checked.
#include "daemon/transport/grpc/grpc_server.h"

#include <google/protobuf/descriptor.pb.h>
#include <grpc/support/log.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <spdlog/spdlog.h>

#include <atomic>
#include <climits>
#include <set>

#include "absl/strings/str_cat.h"
#include "absl/synchronization/mutex.h"
#include "common/status_macros.h"
#include "daemon/service/drain.h"
#include "daemon/service/limits/encodings.h"
#include "daemon/service/limits/errors.h"
#include "daemon/transport/grpc/call_limits.h"
#include "daemon/transport/grpc/method_runner.h"
#include "daemon/transport/grpc/reloadable_credentials.h"
#include "daemon/transport/grpc/server_call.h"
#include "daemon/transport/otlp/otlp.h"
#include "reflection/reflection.pb.h"
#include "storage/model/cancellation.h"

namespace treefall {
namespace {

using google::protobuf::FileDescriptor;
using grpc::reflection::v1alpha::ServerReflectionRequest;
using grpc::reflection::v1alpha::ServerReflectionResponse;
using rpc::Method;
using rpc::ServerCall;

constexpr std::chrono::milliseconds kLastResponsesTimeout(250);
// More than the sum of the Dispatcher's limits.
constexpr int kMaxThreads = 1280;
constexpr std::chrono::seconds kRequestTimeout(60);
// Memory for data that has arrived but that no thread has read. Beyond it, gRPC cancels calls.
constexpr size_t kTransportBytes = size_t{64} << 20;
// A reflection request holds only names, and anyone may send one.
constexpr size_t kMaxReflectionRequestBytes = size_t{64} << 10;
constexpr char kReflectionService[] = "grpc.reflection.v1alpha.ServerReflection";
// Pings free the thread of a sender that vanished in the middle of a request, and keep a load
// balancer from forgetting a quiet connection, which Azure's does after four minutes.
constexpr int kKeepaliveMilliseconds = 60'000;
// By default, gRPC disconnects a proxy that pings more often than every five minutes.
constexpr int kMinPingIntervalMilliseconds = 1000;

// gRPC does not say which messages are compressed. No valid request starts like a gzip or a zlib
// stream, so the first two bytes tell.
const char* EncodingOf(std::string_view bytes) {
  if (bytes.size() < 2) return nullptr;
  const auto first = static_cast<uint8_t>(bytes[0]), second = static_cast<uint8_t>(bytes[1]);
  if (first == 0x1f && second == 0x8b) return "gzip";
  return first == 0x78 && (first * 256 + second) % 31 == 0 ? "deflate" : nullptr;
}

// Moves the request out of `buffer`, and decompresses it if needed.
absl::StatusOr<std::string> TakeBytes(grpc::ByteBuffer& buffer,
                                      Admission::Reservation& reservation) {
  TREEFALL_TRY(reservation.Grow(buffer.Length()));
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
  return Decompress(bytes, encoding, reservation);
}

// Adds `file` and everything that it imports, each once.
void AddFile(const FileDescriptor* file, std::set<const FileDescriptor*>& added,
             ServerReflectionResponse& response) {
  if (file == nullptr || !added.insert(file).second) return;
  google::protobuf::FileDescriptorProto encoded;
  file->CopyTo(&encoded);
  response.mutable_file_descriptor_response()->add_file_descriptor_proto(
      encoded.SerializeAsString());
  for (int i = 0; i < file->dependency_count(); ++i) AddFile(file->dependency(i), added, response);
}

ServerReflectionResponse Reflect(const ServerReflectionRequest& request,
                                 const std::set<std::string>& services) {
  const auto& pool = *google::protobuf::DescriptorPool::generated_pool();
  ServerReflectionResponse response;
  response.set_valid_host(request.host());
  *response.mutable_original_request() = request;
  std::set<const FileDescriptor*> added;
  if (request.has_list_services()) {
    for (const std::string& name : services) {
      response.mutable_list_services_response()->add_service()->set_name(name);
    }
  } else if (request.has_file_by_filename()) {
    AddFile(pool.FindFileByName(request.file_by_filename()), added, response);
  } else if (request.has_file_containing_symbol()) {
    AddFile(pool.FindFileContainingSymbol(request.file_containing_symbol()), added, response);
  } else if (const auto* type =
                 pool.FindMessageTypeByName(request.all_extension_numbers_of_type())) {
    // None of the daemon's messages has extensions.
    response.mutable_all_extension_numbers_response()->set_base_type_name(type->full_name());
  }
  if (response.message_response_case() == ServerReflectionResponse::MESSAGE_RESPONSE_NOT_SET) {
    const bool is_known =
        request.message_request_case() != ServerReflectionRequest::MESSAGE_REQUEST_NOT_SET;
    auto& error = *response.mutable_error_response();
    error.set_error_code(is_known ? grpc::NOT_FOUND : grpc::UNIMPLEMENTED);
    error.set_error_message(is_known ? "not found" : "unknown request");
  }
  return response;
}

// gRPC's own reflection service cannot list generic services, and cannot limit how many threads
// anonymous callers hold.
absl::Status ServeReflection(ServerCall& call, const std::set<std::string>& services) {
  for (grpc::ByteBuffer buffer; call.Read(buffer);) {
    grpc::Slice bytes;
    ServerReflectionRequest request;
    if (buffer.Length() > kMaxReflectionRequestBytes || !buffer.DumpToSingleSlice(&bytes).ok() ||
        !request.ParseFromArray(bytes.begin(), static_cast<int>(bytes.size()))) {
      return absl::InvalidArgumentError("the request is no ServerReflectionRequest");
    }
    if (!call.Write(Reflect(request, services).SerializeAsString())) break;
  }
  return absl::OkStatus();
}

// Checks each call against the token and the limits, and then runs its method.
class Dispatcher {
 public:
  Dispatcher(const Services& services, size_t max_request_bytes)
      : services_(services), max_request_bytes_(max_request_bytes), runner_(services) {
    for (const auto& [path, method] : runner_.methods()) service_names_.insert(method.service);
  }

  void Drain() {
    gate_.Close(kQueryDrainTimeout);
    are_queries_cancelled_ = true;
    gate_.Close(kDrainTimeout - kQueryDrainTimeout);
  }

  // The daemon's own services, without health and reflection.
  const std::set<std::string>& service_names() const { return service_names_; }

  absl::Status Handle(ServerCall& call) {
    const auto found = runner_.methods().find(call.method());
    if (found == runner_.methods().end()) return HandleOther(call);
    const Method& method = found->second;
    const auto run = [&] { return Admit(method, call); };
    absl::Status status = method.kind == Method::Kind::kStream ? run() : gate_.Run(run);
    if (absl::IsUnauthenticated(status) || absl::IsPermissionDenied(status))
      ++services_.metrics.access_refused;
    return status;
  }

 private:
  absl::Status HandleOther(ServerCall& call) {
    if (call.method() != absl::StrCat("/", kReflectionService, "/ServerReflectionInfo")) {
      return absl::UnimplementedError("");
    }
    // Reflection needs no token, so its callers are told apart by address.
    const PendingReads::Entry entry(reflection_calls_, call.peer(), [&] { call.Cancel(); });
    if (entry.is_refused()) return OverloadedError("the daemon is busy; try again later");
    std::set<std::string> names = service_names_;
    names.insert({"grpc.health.v1.Health", kReflectionService});
    return ServeReflection(call, names);
  }

  absl::Status Admit(const Method& method, ServerCall& call) {
    TREEFALL_ASSIGN(const Grant grant,
                    services_.access.Identify(ParseBearerToken(call.Header("authorization"))));
    TREEFALL_TRY(grant.Check(method.permission));

    grpc::ByteBuffer request;
    TREEFALL_TRY(ReadRequest(grant, call, request));
    return Serve(method, grant, request, call);
  }

  absl::Status ReadRequest(const Grant& grant, ServerCall& call, grpc::ByteBuffer& request) {
    const PendingReads::Entry entry(pending_reads_, grant.hash, [&] { call.Cancel(); });
    if (entry.is_refused()) {
      ++services_.metrics.requests_busy;
      return OverloadedError("the daemon is busy; send it again later");
    }
    if (!call.Read(request)) return absl::InvalidArgumentError("the call has no request");
    if (request.Length() <= max_request_bytes_) return absl::OkStatus();
    // gRPC could enforce this limit, with this text, but its error would carry no reason.
    return TooLargeError(absl::StrCat("Received message larger than max (", request.Length(),
                                      " vs. ", max_request_bytes_, ")"));
  }

  absl::Status Serve(const Method& method, const Grant& grant, grpc::ByteBuffer& buffer,
                     ServerCall& call) {
    const bool is_intake = method.kind == Method::Kind::kIntake;

    const CancellationScope scope([&] {
      return !is_intake && (call.IsCancelled() || are_queries_cancelled_ ||
                            (method.kind == Method::Kind::kStream && gate_.IsClosed()));
    });
    const auto send = [&](const google::protobuf::Message& response) {
      if (method.kind == Method::Kind::kStream) return call.Write(response.SerializeAsString());
      call.WriteWithStatus(response.SerializeAsString());
      return true;
    };
    const auto read = [&](Admission::Reservation& reservation) {
      return TakeBytes(buffer, reservation);
    };
    return runner_.Run(method, grant, call.Header(receivers::kProjectHeader), read, send);
  }

  const Services& services_;
  const size_t max_request_bytes_;
  rpc::MethodRunner runner_;
  std::set<std::string> service_names_;
  CallGate gate_;
  std::atomic<bool> are_queries_cancelled_ = false;
  PendingReads pending_reads_{256, kRequestTimeout}, reflection_calls_{64, kRequestTimeout};
};

void SetUpLibraries() {
  // Debian builds Abseil with its deadlock detector on, which slows each of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  // Anyone who reaches the port can make gRPC log, for example with a failed handshake.
  gpr_set_log_function([](gpr_log_func_args* entry) { spdlog::debug("gRPC: {}", entry->message); });
  google::protobuf::SetLogHandler(
      [](google::protobuf::LogLevel, const char*, int, const std::string& text) {
        spdlog::warn("protobuf: {}", text);
      });
  grpc::EnableDefaultHealthCheckService(true);
}

class Server final : public GrpcServer {
 public:
  Server(Address address, size_t max_request_bytes, const Services& services)
      : address_(std::move(address)), dispatcher_(services, max_request_bytes) {}

  ~Server() override {
    if (server_ == nullptr) return;
    server_->Shutdown(std::chrono::system_clock::now() + kLastResponsesTimeout);
    threads_->Stop();
  }

  void FailHealthChecks() override { server_->GetHealthCheckService()->Shutdown(); }
  void Drain() override { dispatcher_.Drain(); }
  void SetCertificate(const Certificate& certificate) override { tls_->Set(certificate); }

  absl::Status Listen(const Certificate& certificate, size_t max_request_bytes) {
    // gRPC only logs why it cannot listen, so find the cause first.
    if (const int error = ProbeListen(address_)) return ListenError(address_, "--grpc", error);

    grpc::ServerBuilder builder;
    int port = 0;
    tls_->Set(certificate);
    builder.AddListeningPort(address_.Text(),
                             certificate.empty() ? grpc::InsecureServerCredentials() : tls_, &port);
    // With SO_REUSEPORT, a second daemon could share the port and take half of the reports.
    builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
    builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMilliseconds);
    builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS,
                               kMinPingIntervalMilliseconds);
    // gRPC's own decompression has no limit on the size of the result.
    builder.AddChannelArgument(GRPC_ARG_ENABLE_PER_MESSAGE_DECOMPRESSION, 0);
    const size_t transport_bytes = kTransportBytes + 2 * max_request_bytes;
    builder.SetResourceQuota(grpc::ResourceQuota().Resize(transport_bytes));
    // gRPC checks the size only once it has the whole message, so the Dispatcher can check as well.
    builder.SetMaxReceiveMessageSize(static_cast<int>(std::min<size_t>(transport_bytes, INT_MAX)));
    threads_.emplace(builder, kMaxThreads,
                     [this](ServerCall& call) { return dispatcher_.Handle(call); });
    server_ = builder.BuildAndStart();
    if (server_ == nullptr) {
      return absl::FailedPreconditionError("gRPC cannot serve on " + address_.Text() +
                                           "; --log-level debug shows why");
    }
    address_.port = static_cast<uint16_t>(port);
    for (const std::string& name : dispatcher_.service_names())
      server_->GetHealthCheckService()->SetServingStatus(name, true);
    threads_->Start();
    return absl::OkStatus();
  }

  const Address& address() const override { return address_; }

 private:
  Address address_;
  Dispatcher dispatcher_;
  const std::shared_ptr<ReloadableCredentials> tls_ = std::make_shared<ReloadableCredentials>();
  std::optional<rpc::CallThreads> threads_;
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<GrpcServer>> GrpcServer::Start(const Address& address,
                                                              const Certificate& certificate,
                                                              size_t max_request_bytes,
                                                              const Services& services) {
  SetUpLibraries();
  auto server = std::make_unique<Server>(address, max_request_bytes, services);
  TREEFALL_TRY(server->Listen(certificate, max_request_bytes));
  return server;
}

}  // namespace treefall
