// The only file of the CLI that includes gRPC.
#include "ui-cli/client.h"

#include <grpc/support/log.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include <algorithm>
#include <chrono>
#include <deque>
#include <tuple>

#include "absl/strings/ascii.h"
#include "absl/strings/cord.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/synchronization/mutex.h"
#include "treefall/v1/admin.grpc.pb.h"
#include "treefall/v1/ingest.grpc.pb.h"
#include "treefall/v1/query.grpc.pb.h"
#include "treefall/v1/upload.grpc.pb.h"

namespace treefall::cli {
namespace {

using Admin = v1::AdminService::Stub;
using Intake = v1::IngestService::Stub;
using Query = v1::QueryService::Stub;
using Uploads = v1::UploadService::Stub;

constexpr int kConnectMilliseconds = 5000;
constexpr std::chrono::seconds kPatience(120);
constexpr std::chrono::seconds kPatienceWithMending(3600);
constexpr int kReconnectMilliseconds = 500;
// How `tail` learns of a host that vanished. A gRPC server refuses pings under 5 minutes apart.
constexpr int kKeepaliveMilliseconds = 330'000;
constexpr std::chrono::milliseconds kBetweenStopChecks(100);
constexpr size_t kCallsUnderWay = 16;
constexpr const char* kDetailsPayload = "details";

bool IsAddress(const std::string& server) {
  const size_t colon = server.rfind(':');
  int port = 0;
  return colon != std::string::npos && colon > 0 &&
         absl::SimpleAtoi(server.substr(colon + 1), &port) && port > 0 && port < 65536 &&
         std::ranges::all_of(
             server,
             [](char c) { return absl::ascii_isalnum(c) || absl::StrContains(".-_:[]%", c); });
}

std::shared_ptr<grpc::Channel> OpenChannel(const std::string& server) {
  // gRPC logs what the errors below say better.
  if (Variable("GRPC_VERBOSITY").empty()) gpr_set_log_function([](gpr_log_func_args*) {});
  // Debian builds Abseil with its deadlock detector on, which slows each of gRPC's locks.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  // Despite its name, this is how long an attempt to connect may take.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kConnectMilliseconds);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, kReconnectMilliseconds);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, kReconnectMilliseconds);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMilliseconds);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  arguments.SetMaxReceiveMessageSize(-1);
  return grpc::CreateCustomChannel("dns:///" + server, grpc::InsecureChannelCredentials(),
                                   arguments);
}

}  // namespace

class Client::Connection {
 public:
  template <typename Stub, typename Request, typename Response>
  using Method = std::unique_ptr<grpc::ClientAsyncResponseReader<Response>> (Stub::*)(
      grpc::ClientContext*, const Request&, grpc::CompletionQueue*);

  Connection(std::string server, std::string token)
      : server_(std::move(server)),
        token_(std::move(token)),
        channel_(OpenChannel(server_)),
        stubs_(channel_, channel_, channel_, channel_) {}

  template <typename Stub, typename Request, typename Response>
  absl::Status CallEach(Method<Stub, Request, Response> method,
                        const std::vector<Request>& requests, const Receiver<Response>& receive,
                        std::chrono::seconds patience = kPatience) {
    std::deque<Call<Response>> calls;
    auto next = requests.begin();
    absl::Status result;
    while (result.ok() && (next != requests.end() || !calls.empty())) {
      for (; next != requests.end() && calls.size() < kCallsUnderWay; ++next) {
        Call<Response>& call = calls.emplace_back();
        Authorize(call.context);
        call.reader = (std::get<Stub>(stubs_).*method)(&call.context, *next, &queue_);
        call.reader->Finish(&call.response, &call.status, &call.done);
      }
      Call<Response>& oldest = calls.front();
      if (!Await(oldest.done, patience)) {
        result = absl::DeadlineExceededError(absl::StrCat("the daemon at ", server_,
                                                          " gave no answer in ", patience.count(),
                                                          " seconds; look at its log"));
        break;
      }
      result = oldest.status.ok() ? receive(std::move(oldest.response))
                                  : receive(Explain(oldest.status));
      calls.pop_front();
    }
    for (Call<Response>& call : calls) call.context.TryCancel();
    for (Call<Response>& call : calls) {
      while (!Await(call.done, patience)) continue;
    }
    return result;
  }

  template <typename Stub, typename Request, typename Response>
  absl::StatusOr<Response> CallOnce(Method<Stub, Request, Response> method, const Request& request,
                                    std::chrono::seconds patience = kPatience) {
    absl::StatusOr<Response> answer;
    absl::Status status = CallEach<Stub, Request, Response>(
        method, {request},
        [&](absl::StatusOr<Response> response) {
          answer = std::move(response);
          return absl::OkStatus();
        },
        patience);
    if (!status.ok()) return status;
    return answer;
  }

  absl::Status Tail(const v1::TailRequest& request,
                    const std::function<absl::Status(const v1::TailResponse&)>& receive,
                    const std::function<bool()>& stop) {
    grpc::ClientContext context;
    Authorize(context);
    context.set_wait_for_ready(!request.cursor().empty());
    std::optional<absl::Status> outcome;  // Set once this side has ended the call.
    const auto end = [&](absl::Status status) {
      outcome = std::move(status);
      context.TryCancel();
    };
    // Waits for the one operation under way, and says whether it worked.
    const auto await = [&] {
      void* tag = nullptr;
      bool ok = false;
      do {
        if (!outcome && stop()) end(absl::OkStatus());
      } while (queue_.AsyncNext(&tag, &ok, std::chrono::system_clock::now() + kBetweenStopChecks) ==
               grpc::CompletionQueue::TIMEOUT);
      return ok;
    };
    const auto reader = std::get<Query>(stubs_).AsyncTail(&context, request, &queue_, this);
    for (bool open = await(); open;) {
      v1::TailResponse response;
      reader->Read(&response, this);
      open = await();
      if (!open || outcome) continue;
      if (absl::Status received = receive(response); !received.ok()) end(received);
    }
    grpc::Status status;
    reader->Finish(&status, this);
    await();
    if (outcome) return *outcome;
    // UNKNOWN is gRPC's "Stream removed", when the connection goes first.
    const bool ended = status.ok() || status.error_code() == grpc::CANCELLED ||
                       status.error_code() == grpc::UNKNOWN;
    return Explain(ended ? grpc::Status(grpc::UNAVAILABLE, "it ended the stream") : status);
  }

 private:
  template <typename Response>
  struct Call {
    grpc::ClientContext context;
    std::unique_ptr<grpc::ClientAsyncResponseReader<Response>> reader;
    Response response;
    grpc::Status status;
    bool done = false;
  };

  void Authorize(grpc::ClientContext& context) const {
    if (!token_.empty()) context.AddMetadata("authorization", "Bearer " + token_);
  }

  // False if patience ran out. Calls have no deadline of their own, as it would also run while
  // the output waits for a pager.
  bool Await(const bool& done, std::chrono::seconds patience) {
    const auto deadline = std::chrono::system_clock::now() + patience;
    while (!done) {
      void* tag = nullptr;
      bool ok = false;
      if (queue_.AsyncNext(&tag, &ok, deadline) != grpc::CompletionQueue::GOT_EVENT) return false;
      *static_cast<bool*>(tag) = true;
    }
    return true;
  }

  absl::Status Explain(const grpc::Status& status) const {
    const auto code = static_cast<absl::StatusCode>(status.error_code());
    const std::string cause = status.error_message();
    switch (code) {
      case absl::StatusCode::kUnavailable:
        return {code, absl::StrCat("no daemon answers at ", server_, " (", LastClause(cause),
                                   "); start one with `treefalld`, or give its gRPC address in "
                                   "--server or TREEFALL_SERVER")};
      case absl::StatusCode::kUnimplemented:
        return {code, absl::StrCat("the server at ", server_,
                                   " does not know this call; check that it is a treefalld, and "
                                   "as new as this treefall (" TREEFALL_VERSION ")")};
      case absl::StatusCode::kUnauthenticated:
      case absl::StatusCode::kPermissionDenied:
        return {code, absl::StrCat("the daemon at ", server_, " refused access (", cause,
                                   "); give a token in --token or TREEFALL_TOKEN")};
      case absl::StatusCode::kNotFound:
      case absl::StatusCode::kFailedPrecondition:
        return {code, cause};
      case absl::StatusCode::kInvalidArgument: {
        absl::Status error(code, cause);
        if (!status.error_details().empty()) {
          error.SetPayload(kDetailsPayload, absl::Cord(status.error_details()));
        }
        return error;
      }
      default:
        return {code, absl::StrCat("the daemon at ", server_, " failed: ", cause)};
    }
  }

  // gRPC wraps "Connection refused" in several layers of its own words.
  static std::string LastClause(const std::string& cause) {
    if (absl::StartsWith(cause, "DNS resolution failed")) return "the host's name is unknown";
    if (absl::StrContains(cause, "http1.x")) return "that is an HTTP port";
    const size_t colon = cause.rfind(": ");
    const bool wrapped = absl::StartsWith(cause, "failed to connect") && colon != std::string::npos;
    return wrapped ? cause.substr(colon + 2) : cause;
  }

  std::string server_;
  std::string token_;
  std::shared_ptr<grpc::Channel> channel_;
  std::tuple<Admin, Intake, Query, Uploads> stubs_;
  grpc::CompletionQueue queue_;
};

absl::StatusOr<Client> Client::Create(const Settings& settings) {
  std::string server = settings.Server();
  if (!IsAddress(server)) {
    return absl::InvalidArgumentError(
        absl::StrCat("'", server, "' is no address; --server and TREEFALL_SERVER take HOST:PORT, ",
                     "such as 127.0.0.1:7411"));
  }
  // A token that was read from a file often ends in a newline.
  std::string token = settings.Token();
  absl::StripAsciiWhitespace(&token);
  if (!std::ranges::all_of(token, absl::ascii_isprint)) {
    return absl::InvalidArgumentError(
        "the token has a character that is not printable ASCII; check --token or TREEFALL_TOKEN");
  }
  return Client(std::make_shared<Connection>(std::move(server), std::move(token)));
}

absl::StatusOr<v1::ListIssuesResponse> Client::ListIssues(
    const v1::ListIssuesRequest& request) const {
  return connection_->CallOnce(&Query::AsyncListIssues, request);
}

absl::StatusOr<v1::ListReportsResponse> Client::ListReports(
    const v1::ListReportsRequest& request) const {
  return connection_->CallOnce(&Query::AsyncListReports, request);
}

absl::StatusOr<v1::GetIssueResponse> Client::GetIssue(const v1::GetIssueRequest& request) const {
  return connection_->CallOnce(&Query::AsyncGetIssue, request);
}

absl::StatusOr<v1::GetTreeResponse> Client::GetTree(const v1::GetTreeRequest& request) const {
  return connection_->CallOnce(&Query::AsyncGetTree, request);
}

absl::StatusOr<v1::GetStatsResponse> Client::GetStats(const v1::GetStatsRequest& request) const {
  return connection_->CallOnce(&Query::AsyncGetStats, request);
}

absl::StatusOr<v1::SetStatusResponse> Client::SetStatus(const v1::SetStatusRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncSetStatus, request);
}

absl::StatusOr<v1::MergeResponse> Client::Merge(const v1::MergeRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncMerge, request);
}

absl::StatusOr<v1::AddProjectResponse> Client::AddProject(
    const v1::AddProjectRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncAddProject, request);
}

absl::StatusOr<v1::ListProjectsResponse> Client::ListProjects() const {
  return connection_->CallOnce(&Admin::AsyncListProjects, v1::ListProjectsRequest());
}

absl::StatusOr<v1::UnmergeResponse> Client::Unmerge(const v1::UnmergeRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncUnmerge, request);
}

absl::StatusOr<v1::IngestResponse> Client::Ingest(const v1::IngestRequest& request) const {
  return connection_->CallOnce(&Intake::AsyncIngest, request);
}

absl::StatusOr<v1::UploadResponse> Client::Upload(const v1::UploadRequest& request) const {
  const bool mends = request.files_size() + request.debug_files_size() > 0;
  return connection_->CallOnce(&Uploads::AsyncUpload, request,
                               mends ? kPatienceWithMending : kPatience);
}

absl::Status Client::GetReports(const std::vector<v1::GetReportRequest>& requests,
                                const Receiver<v1::GetReportResponse>& receive) const {
  return connection_->CallEach(&Query::AsyncGetReport, requests, receive);
}

absl::Status Client::FormatTracebacks(const std::vector<v1::FormatTracebackRequest>& requests,
                                      const Receiver<v1::FormatTracebackResponse>& receive) const {
  return connection_->CallEach(&Query::AsyncFormatTraceback, requests, receive);
}

absl::Status Client::Tail(const v1::TailRequest& request,
                          const std::function<absl::Status(const v1::TailResponse&)>& receive,
                          const std::function<bool()>& stop) const {
  return connection_->Tail(request, receive, stop);
}

std::optional<v1::QueryError> BlamedTerm(const absl::Status& error) {
  const absl::optional<absl::Cord> details = error.GetPayload(kDetailsPayload);
  v1::QueryError term;
  if (!details || !term.ParseFromString(std::string(*details))) return std::nullopt;
  return term;
}

}  // namespace treefall::cli
