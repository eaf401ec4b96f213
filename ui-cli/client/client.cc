#include "ui-cli/client/client.h"

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <thread>

#include "absl/strings/ascii.h"
#include "absl/strings/cord.h"
#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "agent/channel/channel.h"

namespace treefall::cli {
namespace {

constexpr std::chrono::seconds kChooseServerTimeout(2);
constexpr const char* kDetailsPayload = "details";
constexpr const char* kHandshakePayload = "handshake";

// Returns the path of the RPC that takes `request`. Each request type belongs to exactly one RPC.
std::string MethodFor(const google::protobuf::Descriptor* request) {
  const google::protobuf::FileDescriptor& file = *request->file();
  for (int s = 0; s < file.service_count(); ++s) {
    for (int m = 0; m < file.service(s)->method_count(); ++m) {
      const google::protobuf::MethodDescriptor& method = *file.service(s)->method(m);
      if (method.input_type() != request) continue;
      return absl::StrCat("/", method.service()->full_name(), "/", method.name());
    }
  }
  return "";
}

bool IsAddress(const std::string& server) {
  const size_t colon = server.rfind(':');
  int port = 0;
  return colon != std::string::npos && colon > 0 &&
         absl::SimpleAtoi(server.substr(colon + 1), &port) && port > 0 && port < 65536 &&
         std::ranges::all_of(
             server,
             [](char c) { return absl::ascii_isalnum(c) || absl::StrContains(".-_:[]%", c); });
}

}  // namespace

// A channel whose failures come as errors that are ready to print.
class Client::Connection {
 public:
  Connection(spool::Destination destination, std::unique_ptr<Channel> channel)
      : destination_(std::move(destination)), channel_(std::move(channel)) {}

  absl::Status Call(const std::string& method, const Channel::Message& request,
                    Channel::Message& response, std::chrono::seconds timeout) {
    return Explain(channel_->Call(method, request, response, timeout), timeout);
  }

  // Like Call, but retries for as long as the server is busy.
  template <typename Response, typename Request>
  absl::StatusOr<Response> CallUntilAccepted(const std::string& method, const Request& request,
                                             std::chrono::seconds timeout) {
    Request empty;
    empty.set_project(request.project());
    for (bool is_first = true;; is_first = false) {
      Response response;
      const CallStatus status = channel_->CallLarge(method, request, empty, response, timeout);
      if (status.kind != Kind::kBusy && status.kind != Kind::kThrottled) {
        TREEFALL_TRY(Explain(status, timeout));
        return response;
      }
      if (is_first) {
        std::fprintf(stderr, "treefall: waiting, as %s\n", absl::CEscape(status.message).c_str());
      }
      std::this_thread::sleep_for(std::chrono::seconds(1));
    }
  }

  template <typename Request, typename Response>
  absl::Status CallEach(const std::string& method, const std::vector<Request>& requests,
                        const Receiver<Response>& receive) {
    std::vector<const Channel::Message*> messages;
    messages.reserve(requests.size());
    for (const Request& request : requests) messages.push_back(&request);
    Response response;
    absl::Status result;
    channel_->CallEach(method, messages, response, kTimeout, [&](const CallStatus& status) {
      result = Explain(status);
      if (status.kind == Kind::kTimedOut) return false;
      result = result.ok() ? receive(std::exchange(response, {})) : receive(result);
      return result.ok();
    });
    return result;
  }

  // Returns the error of `receive` if there is one, and OK if `stop` ended the call.
  template <typename Response>
  absl::Status Stream(const std::string& method, const Channel::Message& request,
                      const std::function<absl::Status(const Response&)>& receive,
                      const std::function<bool()>& stop) {
    Response response;
    absl::Status received;
    bool is_stopped = false;
    const CallStatus status = channel_->Stream(
        method, request, response, [&] { received = receive(response); },
        [&] { return is_stopped = !received.ok() || stop(); });
    return is_stopped ? received : Explain(status);
  }

  const std::string& server() const { return destination_.server; }

 private:
  using Kind = CallStatus::Kind;

  absl::Status Explain(const CallStatus& status, std::chrono::seconds timeout = kTimeout) const {
    if (status.ok()) return absl::OkStatus();
    const bool is_tls = status.kind == Kind::kTlsFailed;
    absl::Status error(is_tls ? absl::StatusCode::kFailedPrecondition : status.code,
                       MessageFor(status, timeout));
    if (is_tls) error.SetPayload(kHandshakePayload, {});
    if (status.kind == Kind::kInvalid && !status.details.empty()) {
      error.SetPayload(kDetailsPayload, absl::Cord(status.details));
    }
    return error;
  }

  std::string MessageFor(const CallStatus& status, std::chrono::seconds timeout) const {
    const std::string daemon = "the daemon at " + server();
    const std::string& cause = status.message;
    switch (status.kind) {
      case Kind::kNoDaemon:
        return absl::StrCat("no daemon answers at ", server(), " (", cause,
                            "); start one with `treefalld`, or give its gRPC address in "
                            "--server or TREEFALL_SERVER");
      case Kind::kTlsFailed:
        return absl::StrCat("cannot connect to ", server(), ": ", cause);
      case Kind::kTimedOut:
        return absl::StrCat(daemon, " gave no answer in ", timeout.count(),
                            " seconds; look at its log");
      case Kind::kUnavailable:
        return absl::StrCat(daemon, " cannot answer: ", cause);
      case Kind::kAccessRefused:
        return absl::StrCat(daemon, " refused access (", cause, "); give ",
                            destination_.token.empty() ? "a" : "another",
                            " token in --token or TREEFALL_TOKEN");
      case Kind::kOther:
        break;
      default:
        return cause;
    }
    if (status.code == absl::StatusCode::kUnimplemented) {
      return absl::StrCat("the server at ", server(),
                          " does not know this call; check that it is a treefalld, and "
                          "as new as this treefall (" TREEFALL_VERSION ")");
    }
    const bool is_self_explanatory = status.code == absl::StatusCode::kNotFound ||
                                     status.code == absl::StatusCode::kFailedPrecondition;
    return is_self_explanatory ? cause : absl::StrCat(daemon, " failed: ", cause);
  }

  const spool::Destination destination_;
  const std::unique_ptr<Channel> channel_;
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
  // Use the first server that answers. If none does, calls to the last one report why.
  for (auto server = servers.begin();; ++server) {
    TREEFALL_ASSIGN(auto channel, Channel::Open(*server, Channel::User::kCli));
    const bool answers =
        servers.size() > 1 && channel->Connect(kChooseServerTimeout) == Channel::State::kConnected;
    if (answers || server + 1 == servers.end()) {
      return Client(std::make_shared<Connection>(answers ? *server : named, std::move(channel)));
    }
  }
}

absl::Status Client::CallInto(const google::protobuf::Message& request,
                              google::protobuf::Message& response,
                              std::chrono::seconds timeout) const {
  return connection_->Call(MethodFor(request.GetDescriptor()), request, response, timeout);
}

absl::Status Client::Backup(
    const std::function<absl::Status(const v1::BackupResponse&)>& receive) const {
  return connection_->Stream(MethodFor(v1::BackupRequest::descriptor()), v1::BackupRequest(),
                             receive, [] { return false; });
}

absl::StatusOr<v1::IngestResponse> Client::Ingest(const v1::IngestRequest& request) const {
  const auto send = [&](const v1::IngestRequest& some) {
    return connection_->CallUntilAccepted<v1::IngestResponse>(kIngestMethod, some, kTimeout);
  };
  absl::StatusOr<v1::IngestResponse> response = send(request);
  while (response.ok() && request.batches_size() == 1) {
    // The reports that were over the quota come last. Send those again.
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
  const bool has_files = request.files_size() + request.debug_files_size() > 0;
  return connection_->CallUntilAccepted<v1::UploadResponse>(
      MethodFor(v1::UploadRequest::descriptor()), request, has_files ? kLongTimeout : kTimeout);
}

absl::Status Client::GetReports(const std::vector<v1::GetReportRequest>& requests,
                                const Receiver<v1::GetReportResponse>& receive) const {
  return connection_->CallEach(MethodFor(v1::GetReportRequest::descriptor()), requests, receive);
}

absl::Status Client::FormatTracebacks(const std::vector<v1::FormatTracebackRequest>& requests,
                                      const Receiver<v1::FormatTracebackResponse>& receive) const {
  return connection_->CallEach(MethodFor(v1::FormatTracebackRequest::descriptor()), requests,
                               receive);
}

absl::Status Client::Tail(const v1::TailRequest& request,
                          const std::function<absl::Status(const v1::TailResponse&)>& receive,
                          const std::function<bool()>& stop) const {
  absl::Status received;
  absl::Status status = connection_->Stream<v1::TailResponse>(
      MethodFor(v1::TailRequest::descriptor()), request,
      [&](const v1::TailResponse& response) { return received = receive(response); }, stop);
  // gRPC reports UNKNOWN, "Stream removed", when the connection closes before the stream.
  const bool has_ended =
      status.ok() ? !stop() : absl::IsCancelled(status) || absl::IsUnknown(status);
  if (!received.ok() || !has_ended) return status;
  return absl::UnavailableError("the daemon at " + connection_->server() + " ended the stream");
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
