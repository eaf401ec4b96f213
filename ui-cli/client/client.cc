// The only file of the CLI that includes gRPC.
#include "ui-cli/client/client.h"

#include <grpc/support/log.h>

#include <algorithm>
#include <chrono>
#include <deque>
#include <thread>
#include <tuple>

#include "absl/strings/ascii.h"
#include "absl/strings/cord.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "agent/channel/channel.h"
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
constexpr std::chrono::seconds kLongPatience(3600);
constexpr std::chrono::seconds kToChooseServer(2);
constexpr int kReconnectMilliseconds = 500;
// How `tail` learns of a host that vanished. A gRPC server refuses pings under 5 minutes apart.
constexpr int kKeepaliveMilliseconds = 330'000;
constexpr std::chrono::milliseconds kBetweenStopChecks(100);
constexpr size_t kCallsUnderWay = 16;
constexpr const char* kDetailsPayload = "details";
constexpr const char* kHandshakePayload = "handshake";

bool IsAddress(const std::string& server) {
  const size_t colon = server.rfind(':');
  int port = 0;
  return colon != std::string::npos && colon > 0 &&
         absl::SimpleAtoi(server.substr(colon + 1), &port) && port > 0 && port < 65536 &&
         std::ranges::all_of(
             server,
             [](char c) { return absl::ascii_isalnum(c) || absl::StrContains(".-_:[]%", c); });
}

grpc::ChannelArguments SetUpGrpc() {
  // gRPC logs what the errors below say better.
  if (Variable("GRPC_VERBOSITY").empty()) gpr_set_log_function([](gpr_log_func_args*) {});
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  // Despite its name, this is how long an attempt to connect may take.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kConnectMilliseconds);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, kReconnectMilliseconds);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, kReconnectMilliseconds);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, kKeepaliveMilliseconds);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  return arguments;
}

bool IsBusy(const absl::Status& status) {
  return absl::IsResourceExhausted(status) &&
         !absl::StrContains(status.message(), "larger than max");
}

// Calls until the daemon has room.
template <typename Call>
auto Patiently(Call call) {
  for (bool is_told = false;; is_told = true) {
    auto response = call();
    if (!IsBusy(response.status())) return response;
    if (!is_told) {
      std::fprintf(stderr, "treefall: waiting, as %s\n",
                   absl::CEscape(response.status().message()).c_str());
    }
    std::this_thread::sleep_for(std::chrono::seconds(1));
  }
}

}  // namespace

class Client::Connection {
 public:
  template <typename Stub, typename Request, typename Response>
  using Method = std::unique_ptr<grpc::ClientAsyncResponseReader<Response>> (Stub::*)(
      grpc::ClientContext*, const Request&, grpc::CompletionQueue*);

  Connection(spool::Destination destination, std::shared_ptr<grpc::Channel> channel)
      : destination_(std::move(destination)),
        channel_(std::move(channel)),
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
        result = absl::DeadlineExceededError(absl::StrCat("the daemon at ", destination_.server,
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

  absl::Status Backup(const std::function<absl::Status(const v1::BackupResponse&)>& receive) {
    grpc::ClientContext context;
    Authorize(context);
    const auto reader = std::get<Admin>(stubs_).Backup(&context, {});
    absl::Status received;
    for (v1::BackupResponse response; received.ok() && reader->Read(&response);)
      received = receive(response);
    if (!received.ok()) context.TryCancel();
    const grpc::Status status = reader->Finish();
    return status.ok() || !received.ok() ? received : Explain(status);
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
    if (!destination_.token.empty())
      context.AddMetadata("authorization", "Bearer " + destination_.token);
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
      case absl::StatusCode::kUnavailable: {
        if (absl::StrContains(cause, "ClickHouse")) {
          return {code,
                  absl::StrCat("the daemon at ", destination_.server, " cannot answer: ", cause)};
        }
        const ConnectFailure failure = ExplainUnavailable(cause, destination_);
        if (failure.is_of_tls) {
          absl::Status error = absl::FailedPreconditionError(
              absl::StrCat("cannot connect to ", destination_.server, ": ", failure.cause));
          error.SetPayload(kHandshakePayload, {});
          return error;
        }
        return {code,
                absl::StrCat("no daemon answers at ", destination_.server, " (", failure.cause,
                             "); start one with `treefalld`, or give its gRPC address in "
                             "--server or TREEFALL_SERVER")};
      }
      case absl::StatusCode::kUnimplemented:
        return {code, absl::StrCat("the server at ", destination_.server,
                                   " does not know this call; check that it is a treefalld, and "
                                   "as new as this treefall (" TREEFALL_VERSION ")")};
      case absl::StatusCode::kUnauthenticated:
      case absl::StatusCode::kPermissionDenied:
        return {code, absl::StrCat("the daemon at ", destination_.server, " refused access (",
                                   cause, "); give ", destination_.token.empty() ? "a" : "another",
                                   " token in --token or TREEFALL_TOKEN")};
      case absl::StatusCode::kNotFound:
      case absl::StatusCode::kResourceExhausted:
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
        return {code, absl::StrCat("the daemon at ", destination_.server, " failed: ", cause)};
    }
  }

  const spool::Destination destination_;
  std::shared_ptr<grpc::Channel> channel_;
  std::tuple<Admin, Intake, Query, Uploads> stubs_;
  grpc::CompletionQueue queue_;
};

absl::StatusOr<Client> Client::Create(const Settings& settings) {
  const spool::Destination named = settings.Destination();
  std::vector<spool::Destination> servers = EachServerOf(named);
  if (!std::ranges::all_of(servers, IsAddress, &spool::Destination::server)) {
    return absl::InvalidArgumentError(absl::StrCat(
        "'", named.server, "' is no address; --server and TREEFALL_SERVER take HOST:PORT, ",
        "such as 127.0.0.1:7411, or several with commas"));
  }
  if (!std::ranges::all_of(named.token, absl::ascii_isprint)) {
    return absl::InvalidArgumentError(
        "the token has a character that is not printable ASCII; check --token or TREEFALL_TOKEN");
  }
  // Of several, it takes the first that answers. If none does, its calls say why.
  for (auto server = servers.begin();; ++server) {
    const auto channel = OpenChannel(*server, SetUpGrpc());
    if (!channel.ok()) return channel.status();
    const bool answers =
        servers.size() > 1 && AwaitConnection(**channel, kToChooseServer) == GRPC_CHANNEL_READY;
    if (answers || server + 1 == servers.end()) {
      return Client(std::make_shared<Connection>(answers ? *server : named, *channel));
    }
  }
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

absl::StatusOr<v1::DeleteProjectResponse> Client::DeleteProject(
    const v1::DeleteProjectRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncDeleteProject, request, kLongPatience);
}

absl::StatusOr<v1::CreateTokenResponse> Client::CreateToken(
    const v1::CreateTokenRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncCreateToken, request);
}

absl::StatusOr<v1::ListTokensResponse> Client::ListTokens(
    const v1::ListTokensRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncListTokens, request);
}

absl::StatusOr<v1::RevokeTokenResponse> Client::RevokeToken(
    const v1::RevokeTokenRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncRevokeToken, request);
}

absl::Status Client::Backup(
    const std::function<absl::Status(const v1::BackupResponse&)>& receive) const {
  return connection_->Backup(receive);
}

absl::StatusOr<v1::UnmergeResponse> Client::Unmerge(const v1::UnmergeRequest& request) const {
  return connection_->CallOnce(&Admin::AsyncUnmerge, request);
}

absl::StatusOr<v1::IngestResponse> Client::Ingest(const v1::IngestRequest& request) const {
  const auto send = [&](const v1::IngestRequest& some) {
    return Patiently([&] { return connection_->CallOnce(&Intake::AsyncIngest, some); });
  };
  absl::StatusOr<v1::IngestResponse> response = send(request);
  while (response.ok() && request.batches_size() == 1) {
    // Those that a quota had no room for are the last.
    auto& results = *response->mutable_results();
    const auto later = std::ranges::find(results, v1::IngestResult::OUTCOME_UNSPECIFIED,
                                         &v1::IngestResult::outcome);
    if (later == results.end()) break;
    results.erase(later, results.end());
    v1::IngestRequest rest = request;
    rest.mutable_batches(0)->mutable_reports()->DeleteSubrange(0, results.size());
    absl::StatusOr<v1::IngestResponse> more = send(rest);
    if (!more.ok()) return more;
    response->MergeFrom(*more);
  }
  return response;
}

absl::StatusOr<v1::UploadResponse> Client::Upload(const v1::UploadRequest& request) const {
  const bool mends = request.files_size() + request.debug_files_size() > 0;
  return Patiently([&] {
    return connection_->CallOnce(&Uploads::AsyncUpload, request, mends ? kLongPatience : kPatience);
  });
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

bool IsOutOfReach(const absl::Status& error) {
  return absl::IsUnavailable(error) || error.GetPayload(kHandshakePayload).has_value();
}

std::optional<v1::QueryError> BlamedTerm(const absl::Status& error) {
  const absl::optional<absl::Cord> details = error.GetPayload(kDetailsPayload);
  v1::QueryError term;
  if (!details || !term.ParseFromString(std::string(*details))) return std::nullopt;
  return term;
}

}  // namespace treefall::cli
