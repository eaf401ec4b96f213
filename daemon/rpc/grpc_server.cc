// The only file of the daemon that includes gRPC.
#include "daemon/rpc/grpc_server.h"

#include <grpc/support/log.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/grpcpp.h>
#include <grpcpp/health_check_service_interface.h>
#include <spdlog/spdlog.h>

#include "absl/synchronization/mutex.h"
#include "analysis/lines/line_table.h"
#include "daemon/query/language/parse.h"
#include "daemon/receivers/receivers.h"
#include "daemon/rpc/call_gate.h"
#include "otlp/logs.grpc.pb.h"
#include "otlp/trace.grpc.pb.h"
#include "storage/abandonment.h"
#include "storage/status_macros.h"
#include "treefall/v1/admin.grpc.pb.h"
#include "treefall/v1/ingest.grpc.pb.h"
#include "treefall/v1/locate.grpc.pb.h"
#include "treefall/v1/query.grpc.pb.h"
#include "treefall/v1/upload.grpc.pb.h"

namespace treefall {
namespace {

constexpr std::chrono::seconds kDrainPatience(10);
constexpr std::chrono::milliseconds kLastAnswersPatience(250);
// Past this many calls at once, gRPC answers RESOURCE_EXHAUSTED.
constexpr int kMostThreads = 512;
constexpr int kIdleThreads = 16;
// A sender that vanishes in the middle of a request gives its thread back.
constexpr int kKeepaliveMilliseconds = 60'000;

grpc::Status ToGrpc(const absl::Status& status) {
  if (absl::IsInternal(status) || absl::IsDataLoss(status)) {
    spdlog::error("{}", std::string(status.message()));
  }
  const auto details = status.GetPayload(std::string(kQueryErrorPayload));
  return {static_cast<grpc::StatusCode>(status.code()), std::string(status.message()),
          details ? std::string(*details) : ""};
}

template <typename Response, typename Call>
grpc::Status Answer(CallGate& gate, Response* response, Call call) {
  return ToGrpc(gate.Pass([&]() -> absl::Status {
    TREEFALL_ASSIGN(*response, call());
    return absl::OkStatus();
  }));
}

// As a "streamed unary" method it reads its own request, which can then lie in an arena. Senders
// see an ordinary call.
class IngestService final
    : public v1::IngestService::WithStreamedUnaryMethod_Ingest<v1::IngestService::Service> {
 public:
  IngestService(CallGate& gate, Pipeline& pipeline) : gate_(gate), pipeline_(pipeline) {}

  grpc::Status StreamedIngest(
      grpc::ServerContext*,
      grpc::ServerUnaryStreamer<v1::IngestRequest, v1::IngestResponse>* stream) override {
    return ToGrpc(gate_.Pass([&]() -> absl::Status {
      google::protobuf::ArenaOptions options;
      options.start_block_size = size_t{4} << 10;
      options.max_block_size = size_t{64} << 10;
      google::protobuf::Arena arena(options);
      auto* request = google::protobuf::Arena::CreateMessage<v1::IngestRequest>(&arena);
      // For a request over the size limit, gRPC has answered already.
      if (!stream->Read(request)) {
        return absl::InvalidArgumentError("the request is no treefall.v1.IngestRequest");
      }
      TREEFALL_ASSIGN(const v1::IngestResponse response, pipeline_.Ingest(*request));
      stream->Write(response);
      return absl::OkStatus();
    }));
  }

 private:
  CallGate& gate_;
  Pipeline& pipeline_;
};

class UploadService final : public v1::UploadService::Service {
 public:
  UploadService(CallGate& gate, Pipeline& pipeline) : gate_(gate), pipeline_(pipeline) {}

  grpc::Status Upload(grpc::ServerContext*, const v1::UploadRequest* request,
                      v1::UploadResponse* response) override {
    return Answer(gate_, response, [&] { return pipeline_.Upload(*request); });
  }

 private:
  CallGate& gate_;
  Pipeline& pipeline_;
};

class QueryService final : public v1::QueryService::Service {
 public:
  QueryService(CallGate& gate, const Queries& queries) : gate_(gate), queries_(queries) {}

  grpc::Status ListIssues(grpc::ServerContext* context, const v1::ListIssuesRequest* request,
                          v1::ListIssuesResponse* response) override {
    return Ask(context, response, [&] { return queries_.ListIssues(*request); });
  }

  grpc::Status ListReports(grpc::ServerContext* context, const v1::ListReportsRequest* request,
                           v1::ListReportsResponse* response) override {
    return Ask(context, response, [&] { return queries_.ListReports(*request); });
  }

  grpc::Status GetReport(grpc::ServerContext* context, const v1::GetReportRequest* request,
                         v1::GetReportResponse* response) override {
    return Ask(context, response, [&] { return queries_.GetReport(*request); });
  }

  grpc::Status FormatTraceback(grpc::ServerContext* context,
                               const v1::FormatTracebackRequest* request,
                               v1::FormatTracebackResponse* response) override {
    return Ask(context, response, [&] { return queries_.FormatTraceback(*request); });
  }

  grpc::Status GetIssue(grpc::ServerContext* context, const v1::GetIssueRequest* request,
                        v1::GetIssueResponse* response) override {
    return Ask(context, response, [&] { return queries_.GetIssue(*request); });
  }

  grpc::Status GetTree(grpc::ServerContext* context, const v1::GetTreeRequest* request,
                       v1::GetTreeResponse* response) override {
    return Ask(context, response, [&] { return queries_.GetTree(*request); });
  }

  grpc::Status GetStats(grpc::ServerContext* context, const v1::GetStatsRequest* request,
                        v1::GetStatsResponse* response) override {
    return Ask(context, response, [&] { return queries_.GetStats(*request); });
  }

  grpc::Status Tail(grpc::ServerContext* context, const v1::TailRequest* request,
                    grpc::ServerWriter<v1::TailResponse>* writer) override {
    // It stays outside the gate: a reader that has stalled must not hold up the daemon's end.
    const absl::Status status = queries_.Tail(
        *request, [&](const v1::TailResponse& response) { return writer->Write(response); },
        [&] { return context->IsCancelled() || gate_.IsClosed(); });
    return ToGrpc(status.ok() ? absl::UnavailableError("the daemon is stopping; try again")
                              : status);
  }

 private:
  template <typename Response, typename Call>
  grpc::Status Ask(grpc::ServerContext* context, Response* response, Call call) {
    const AbandonmentScope scope([&] { return context->IsCancelled() || gate_.IsClosed(); });
    return Answer(gate_, response, call);
  }

  CallGate& gate_;
  const Queries& queries_;
};

class AdminService final : public v1::AdminService::Service {
 public:
  AdminService(CallGate& gate, const Triage& triage, const Projects& projects)
      : gate_(gate), triage_(triage), projects_(projects) {}

  grpc::Status SetStatus(grpc::ServerContext*, const v1::SetStatusRequest* request,
                         v1::SetStatusResponse* response) override {
    return Answer(gate_, response, [&] { return triage_.SetStatus(*request); });
  }

  grpc::Status Merge(grpc::ServerContext*, const v1::MergeRequest* request,
                     v1::MergeResponse* response) override {
    return Answer(gate_, response, [&] { return triage_.Merge(*request); });
  }

  grpc::Status Unmerge(grpc::ServerContext*, const v1::UnmergeRequest* request,
                       v1::UnmergeResponse* response) override {
    return Answer(gate_, response, [&] { return triage_.Unmerge(*request); });
  }

  grpc::Status AddProject(grpc::ServerContext*, const v1::AddProjectRequest* request,
                          v1::AddProjectResponse* response) override {
    return Answer(gate_, response, [&] { return projects_.Add(*request); });
  }

  grpc::Status ListProjects(grpc::ServerContext*, const v1::ListProjectsRequest*,
                            v1::ListProjectsResponse* response) override {
    return Answer(gate_, response, [&] { return projects_.List(); });
  }

 private:
  CallGate& gate_;
  const Triage& triage_;
  const Projects& projects_;
};

template <typename Service, typename Request>
class OtlpService final : public Service::Service {
 public:
  OtlpService(CallGate& gate, const Services& services) : gate_(gate), services_(services) {}

  grpc::Status Export(grpc::ServerContext* context, const Request* request,
                      otlp::Response* response) override {
    std::string project;
    for (const auto& [name, value] : context->client_metadata()) {
      if (name == receivers::kProjectHeader) project.assign(value.data(), value.size());
    }
    return Answer(gate_, response, [&] { return receivers::Export(*request, project, services_); });
  }

 private:
  CallGate& gate_;
  const Services& services_;
};

class LocateService final : public v1::LocateService::Service {
 public:
  explicit LocateService(CallGate& gate) : gate_(gate) {}

  grpc::Status Locate(grpc::ServerContext*, const v1::LocateRequest* request,
                      v1::LocateResponse* response) override {
    return Answer(gate_, response, [&] { return treefall::Locate(*request); });
  }

 private:
  CallGate& gate_;
};

void SetUpLibraries() {
  // Debian builds Abseil with its deadlock detector on, which slows each of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  gpr_set_log_function([](gpr_log_func_args* entry) { spdlog::warn("gRPC: {}", entry->message); });
  google::protobuf::SetLogHandler(
      [](google::protobuf::LogLevel, const char*, int, const std::string& text) {
        spdlog::warn("protobuf: {}", text);
      });
  grpc::EnableDefaultHealthCheckService(true);
  grpc::reflection::InitProtoReflectionServerBuilderPlugin();
}

class Server final : public GrpcServer {
 public:
  Server(Address address, const Services& services)
      : address_(std::move(address)),
        ingest_(gate_, services.pipeline),
        upload_(gate_, services.pipeline),
        query_(gate_, services.queries),
        admin_(gate_, services.triage, services.projects),
        locate_(gate_),
        logs_(gate_, services),
        traces_(gate_, services) {}

  ~Server() override {
    if (server_ == nullptr) return;
    server_->GetHealthCheckService()->Shutdown();
    gate_.Close(kDrainPatience);
    server_->Shutdown(std::chrono::system_clock::now() + kLastAnswersPatience);
  }

  absl::Status Listen(size_t max_request_bytes) {
    // gRPC would only log why it cannot listen.
    if (const int error = ProbeListen(address_)) return ListenError(address_, "--grpc", error);

    grpc::ServerBuilder builder;
    int port = 0;
    builder.AddListeningPort(address_.Text(), grpc::InsecureServerCredentials(), &port);
    // With it, a second daemon could share the port and take half of the reports.
    builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
    builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMilliseconds);
    builder.SetMaxReceiveMessageSize(static_cast<int>(max_request_bytes));
    builder.SetResourceQuota(grpc::ResourceQuota().SetMaxThreads(kMostThreads));
    builder.SetSyncServerOption(grpc::ServerBuilder::MAX_POLLERS, kIdleThreads);
    builder.RegisterService(&ingest_).RegisterService(&upload_).RegisterService(&query_);
    builder.RegisterService(&admin_).RegisterService(&locate_);
    builder.RegisterService(&logs_).RegisterService(&traces_);
    server_ = builder.BuildAndStart();
    if (server_ == nullptr) return ListenError(address_, "--grpc", EADDRINUSE);

    address_.port = static_cast<uint16_t>(port);
    for (const char* service :
         {v1::IngestService::service_full_name(), v1::QueryService::service_full_name(),
          v1::AdminService::service_full_name(), v1::UploadService::service_full_name(),
          v1::LocateService::service_full_name()}) {
      server_->GetHealthCheckService()->SetServingStatus(service, true);
    }
    return absl::OkStatus();
  }

  const Address& address() const override { return address_; }

 private:
  Address address_;
  CallGate gate_;
  IngestService ingest_;
  UploadService upload_;
  QueryService query_;
  AdminService admin_;
  LocateService locate_;
  OtlpService<opentelemetry::proto::collector::logs::v1::LogsService, otlp::LogsRequest> logs_;
  OtlpService<opentelemetry::proto::collector::trace::v1::TraceService, otlp::TracesRequest>
      traces_;
  std::unique_ptr<grpc::Server> server_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<GrpcServer>> GrpcServer::Start(const Address& address,
                                                              size_t max_request_bytes,
                                                              const Services& services) {
  SetUpLibraries();
  auto server = std::make_unique<Server>(address, services);
  TREEFALL_TRY(server->Listen(max_request_bytes));
  return server;
}

}  // namespace treefall
