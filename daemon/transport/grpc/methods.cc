#include "daemon/transport/grpc/methods.h"

#include <chrono>

#include "analysis/lines/line_table.h"
#include "common/status_macros.h"
#include "daemon/service/limits/errors.h"
#include "daemon/service/limits/size_estimate.h"
#include "daemon/transport/otlp/otlp.h"
#include "storage/model/cancellation.h"

namespace treefall::rpc {
namespace {

using Kind = Method::Kind;

constexpr char kIngest[] = "treefall.v1.IngestService";
constexpr char kUpload[] = "treefall.v1.UploadService";
constexpr char kDownload[] = "treefall.v1.DownloadService";
constexpr char kQuery[] = "treefall.v1.QueryService";
constexpr char kAdmin[] = "treefall.v1.AdminService";
constexpr char kLocate[] = "treefall.v1.LocateService";
constexpr char kLogs[] = "opentelemetry.proto.collector.logs.v1.LogsService";
constexpr char kTraces[] = "opentelemetry.proto.collector.trace.v1.TraceService";

template <typename Request>
absl::Status Confine(Request& request, const Grant& grant) {
  if constexpr (requires { request.project(); }) {
    TREEFALL_TRY(grant.Confine(*request.mutable_project()));
  }
  if constexpr (requires { request.query(); }) {
    TREEFALL_TRY(grant.ConfineQuery(*request.mutable_query()));
  }
  return absl::OkStatus();
}

google::protobuf::ArenaOptions ArenaSizes() {
  google::protobuf::ArenaOptions options;
  options.start_block_size = size_t{4} << 10;
  options.max_block_size = size_t{64} << 10;
  return options;
}

// `handler` returns either the single response, or a status after it has sent a stream of them.
template <typename Request, typename Result>
Method MethodOf(const char* service, const char* name, Permission permission, Kind kind,
                Result (*handler)(Request&, const Call&)) {
  return {service, name, permission, kind,
          [handler](std::string_view bytes, const Call& call) -> absl::Status {
            google::protobuf::Arena arena(ArenaSizes());
            auto& request = *google::protobuf::Arena::CreateMessage<Request>(&arena);
            TREEFALL_TRY(ParseWithinBudget(bytes, call.reservation, request));
            TREEFALL_TRY(Confine(request, call.grant));
            if constexpr (std::is_same_v<Result, absl::Status>) {
              return handler(request, call);
            } else {
              TREEFALL_ASSIGN(const auto response, handler(request, call));
              call.send(response);
              return absl::OkStatus();
            }
          }};
}

// Handlers that only pass the request on to a method of one service.
template <typename Request, auto method>
auto CallQueries(Request& request, const Call& call) {
  return (call.services.queries.*method)(request);
}

template <typename Request, auto method>
auto CallTriage(Request& request, const Call& call) {
  return (call.services.triage.*method)(request);
}

absl::Status Ingest(std::string_view bytes, const Call& call) {
  google::protobuf::Arena arena(ArenaSizes());
  auto& request = *google::protobuf::Arena::CreateMessage<v1::IngestRequest>(&arena);
  TREEFALL_ASSIGN(const EncodedBatches batches,
                  EncodedBatches::Split(bytes, call.reservation, request));
  TREEFALL_TRY(Confine(request, call.grant));
  TREEFALL_TRY(call.reservation.ChargeToProject(request.project()));
  if (request.needs_ready()) TREEFALL_TRY(call.services.readiness.Check());
  TREEFALL_ASSIGN(const v1::IngestResponse response,
                  call.services.pipeline.Ingest(request, /*all_or_none=*/false, batches));
  call.send(response);
  return absl::OkStatus();
}

absl::StatusOr<v1::UploadResponse> Upload(v1::UploadRequest& request, const Call& call) {
  return call.services.pipeline.Upload(request);
}

template <typename Request>
absl::StatusOr<otlp::Response> Export(Request& request, const Call& call) {
  return receivers::Export(request, {call.grant, call.project_header, call.reservation},
                           call.services);
}

// Tells a quiet stream when to send a message, so that a proxy does not take it for dead. nginx and
// most load balancers wait 60 seconds.
class Heartbeat {
 public:
  bool IsDue() {
    const auto now = std::chrono::steady_clock::now();
    if (now < last_ + std::chrono::seconds(15)) return false;
    last_ = now;
    return true;
  }

 private:
  std::chrono::steady_clock::time_point last_ = std::chrono::steady_clock::now();
};

absl::Status Tail(v1::TailRequest& request, const Call& call) {
  const Access& access = call.services.access;
  Heartbeat heartbeat;
  v1::TailResponse no_reports;
  TREEFALL_TRY(call.services.queries.Tail(
      request,
      [&](const v1::TailResponse& response) {
        no_reports.set_cursor(response.cursor());
        return access.CheckStillValid(call.grant).ok() && call.send(response);
      },
      [&] {
        return CancellationScope::IsCancelled() || !access.CheckStillValid(call.grant).ok() ||
               (heartbeat.IsDue() && !call.send(no_reports));
      }));
  TREEFALL_TRY(access.CheckStillValid(call.grant));
  return StoppingError();
}

absl::StatusOr<v1::AddProjectResponse> AddProject(v1::AddProjectRequest& request,
                                                  const Call& call) {
  TREEFALL_TRY(call.grant.Confine(*request.mutable_name()));
  return call.services.projects.Add(request);
}

absl::StatusOr<v1::ListProjectsResponse> ListProjects(v1::ListProjectsRequest&, const Call& call) {
  return call.services.projects.List(call.grant);
}

absl::StatusOr<v1::DeleteProjectResponse> DeleteProject(v1::DeleteProjectRequest& request,
                                                        const Call& call) {
  // Check a copy, because an empty name must not default to the token's project here.
  std::string name = request.name();
  TREEFALL_TRY(call.grant.Confine(name));
  return call.services.projects.Delete(request);
}

absl::StatusOr<v1::CreateTokenResponse> CreateToken(v1::CreateTokenRequest& request,
                                                    const Call& call) {
  return call.services.projects.CreateToken(request);
}

absl::StatusOr<v1::ListTokensResponse> ListTokens(v1::ListTokensRequest& request,
                                                  const Call& call) {
  return call.services.access.List(request);
}

absl::StatusOr<v1::RevokeTokenResponse> RevokeToken(v1::RevokeTokenRequest& request,
                                                    const Call& call) {
  return call.services.access.Revoke(request);
}

absl::Status Backup(v1::BackupRequest&, const Call& call) {
  // The store polls this while it makes its copy, which can take minutes.
  Heartbeat heartbeat;
  v1::BackupResponse no_chunk;
  const CancellationScope scope([&] { return heartbeat.IsDue() && !call.send(no_chunk); });
  return call.services.projects.Backup([&](std::string_view chunk, uint64_t total_bytes) {
    no_chunk.set_total_bytes(total_bytes);
    v1::BackupResponse response = no_chunk;
    response.set_chunk(chunk.data(), chunk.size());
    return call.send(response) ? absl::OkStatus() : absl::CancelledError("the caller has gone");
  });
}

absl::StatusOr<v1::LocateResponse> LocateOffsets(v1::LocateRequest& request, const Call&) {
  return Locate(request);
}

}  // namespace

std::vector<Method> AllMethods() {
  return {
      {kIngest, "Ingest", Permission::kIngest, Kind::kIntake, Ingest},
      MethodOf(kLogs, "Export", Permission::kIngest, Kind::kIntake, Export<otlp::LogsRequest>),
      MethodOf(kTraces, "Export", Permission::kIngest, Kind::kIntake, Export<otlp::TracesRequest>),
      // An upload replaces files, so ingest tokens, which web pages and apps expose, may not
      // upload.
      MethodOf(kUpload, "Upload", Permission::kAdmin, Kind::kIntake, Upload),
      MethodOf(kDownload, "GetDebugFile", Permission::kRead, Kind::kQuery,
               CallQueries<v1::GetDebugFileRequest, &Queries::GetDebugFile>),
      MethodOf(kLocate, "Locate", Permission::kRead, Kind::kIntake, LocateOffsets),
      MethodOf(kQuery, "ListIssues", Permission::kRead, Kind::kQuery,
               CallQueries<v1::ListIssuesRequest, &Queries::ListIssues>),
      MethodOf(kQuery, "GetIssue", Permission::kRead, Kind::kQuery,
               CallQueries<v1::GetIssueRequest, &Queries::GetIssue>),
      MethodOf(kQuery, "ListReports", Permission::kRead, Kind::kQuery,
               CallQueries<v1::ListReportsRequest, &Queries::ListReports>),
      MethodOf(kQuery, "GetReport", Permission::kRead, Kind::kQuery,
               CallQueries<v1::GetReportRequest, &Queries::GetReport>),
      MethodOf(kQuery, "FormatTraceback", Permission::kRead, Kind::kQuery,
               CallQueries<v1::FormatTracebackRequest, &Queries::FormatTraceback>),
      MethodOf(kQuery, "GetTree", Permission::kRead, Kind::kQuery,
               CallQueries<v1::GetTreeRequest, &Queries::GetTree>),
      MethodOf(kQuery, "GetStats", Permission::kRead, Kind::kQuery,
               CallQueries<v1::GetStatsRequest, &Queries::GetStats>),
      MethodOf(kQuery, "Tail", Permission::kRead, Kind::kStream, Tail),
      MethodOf(kAdmin, "SetStatus", Permission::kAdmin, Kind::kQuery,
               CallTriage<v1::SetStatusRequest, &Triage::SetStatus>),
      MethodOf(kAdmin, "Merge", Permission::kAdmin, Kind::kQuery,
               CallTriage<v1::MergeRequest, &Triage::Merge>),
      MethodOf(kAdmin, "Unmerge", Permission::kAdmin, Kind::kQuery,
               CallTriage<v1::UnmergeRequest, &Triage::Unmerge>),
      MethodOf(kAdmin, "Split", Permission::kAdmin, Kind::kQuery,
               CallTriage<v1::SplitRequest, &Triage::Split>),
      MethodOf(kAdmin, "PreviewSplit", Permission::kRead, Kind::kQuery,
               CallTriage<v1::PreviewSplitRequest, &Triage::PreviewSplit>),
      MethodOf(kAdmin, "ListLibraries", Permission::kRead, Kind::kQuery,
               CallTriage<v1::ListLibrariesRequest, &Triage::ListLibraries>),
      MethodOf(kAdmin, "UpdateLibraries", Permission::kAdmin, Kind::kQuery,
               CallTriage<v1::UpdateLibrariesRequest, &Triage::UpdateLibraries>),
      MethodOf(kAdmin, "ListProjects", Permission::kRead, Kind::kQuery, ListProjects),
      MethodOf(kAdmin, "AddProject", Permission::kAdmin, Kind::kQuery, AddProject),
      MethodOf(kAdmin, "DeleteProject", Permission::kAdmin, Kind::kQuery, DeleteProject),
      MethodOf(kAdmin, "CreateToken", Permission::kAdmin, Kind::kQuery, CreateToken),
      MethodOf(kAdmin, "ListTokens", Permission::kAdmin, Kind::kQuery, ListTokens),
      MethodOf(kAdmin, "RevokeToken", Permission::kAdmin, Kind::kQuery, RevokeToken),
      MethodOf(kAdmin, "Backup", Permission::kAdminOfAllProjects, Kind::kStream, Backup),
  };
}

}  // namespace treefall::rpc
