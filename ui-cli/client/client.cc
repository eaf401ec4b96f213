#include "ui-cli/client/client.h"

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <map>
#include <thread>

#include "absl/strings/ascii.h"
#include "absl/strings/cord.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "agent/channel/channel.h"
#include "agent/spool/server_address.h"

namespace treefall::cli {
namespace {

constexpr std::chrono::seconds kChooseServerTimeout(2);
constexpr const char* kDetailsPayload = "details";
constexpr const char* kHandshakePayload = "handshake";
constexpr const char* kOversizedPayload = "oversized";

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

// Returns a request with the reports of `all` from `first` on, and the sources that they refer to.
// It has as many as fit in `max_bytes`, but at least one if there is any.
v1::IngestRequest SliceOf(const v1::IngestRequest& all, int first, size_t max_bytes) {
  constexpr size_t kFramingBytes = 6;
  std::map<std::string, const v1::Source*> unsent;
  for (const v1::Source& source : all.sources()) unsent[source.hash()] = &source;
  v1::IngestRequest slice;
  slice.set_project(all.project());
  v1::Batch& batch = *slice.add_batches();
  *batch.mutable_origin() = all.batches(0).origin();
  size_t bytes = 0;
  for (int index = first; index < all.batches(0).reports_size(); ++index) {
    const v1::Report& report = all.batches(0).reports(index);
    std::vector<const v1::Source*> sources;
    for (const v1::Report* version : {&report, &report.v1_report()}) {
      for (const v1::Stack& stack : version->stacks()) {
        for (const v1::Frame& frame : stack.frames()) {
          if (const auto found = unsent.extract(frame.source())) sources.push_back(found.mapped());
        }
      }
    }
    bytes += report.ByteSizeLong() + kFramingBytes;
    for (const v1::Source* source : sources) bytes += source->ByteSizeLong() + kFramingBytes;
    if (bytes > max_bytes && index > first) break;
    *batch.add_reports() = report;
    for (const v1::Source* source : sources) *slice.add_sources() = *source;
  }
  return slice;
}

const char* AdviceFor(CallStatus::Cause cause) {
  switch (cause) {
    case CallStatus::Cause::kProxy:
      return "check the proxy, and that the daemon behind it is running";
    case CallStatus::Cause::kNotADaemon:
      return "check the address in --server or TREEFALL_SERVER";
    default:
      return "start one with `treefalld`, or give its address in --server or TREEFALL_SERVER";
  }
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

  absl::StatusOr<v1::IngestResponse> Ingest(const v1::IngestRequest& all) {
    v1::IngestResponse results;
    std::map<int, v1::IngestResult> settled;  // The first final result of each report, by index.
    do {
      const v1::IngestRequest slice = SliceOf(all, results.results_size(), ingest_budget_bytes_);
      const int reports = slice.batches(0).reports_size();
      v1::IngestResponse response;
      const CallStatus status =
          UntilAccepted([&] { return channel_->Ingest(slice, response, kTimeout); });
      if (reports > 1 && (status.IsOversized() || status.is_specific_to_request)) {
        ingest_budget_bytes_ = slice.ByteSizeLong() / 2;
        continue;
      }
      if (reports == 1 && status.kind == Kind::kTooLarge) {
        v1::IngestResult& refusal = *results.add_results();
        refusal.set_outcome(v1::IngestResult::OUTCOME_INVALID);
        refusal.set_reason(status.message);
        continue;
      }
      TREEFALL_TRY(Explain(status));
      if (response.results_size() != reports) {
        return absl::InternalError("the daemon at " + server() + " did not answer for each report");
      }
      // Sending continues from the first report that was over the quota.
      for (int i = 0; i < reports; ++i) {
        if (response.results(i).outcome() != v1::IngestResult::OUTCOME_UNSPECIFIED)
          settled.try_emplace(results.results_size() + i, response.results(i));
      }
      while (auto next = settled.extract(results.results_size()))
        *results.add_results() = std::move(next.mapped());
    } while (results.results_size() < all.batches(0).reports_size());
    return results;
  }

  absl::StatusOr<v1::UploadResponse> Upload(const v1::UploadRequest& request,
                                            std::chrono::seconds timeout) {
    const std::string method = MethodFor(v1::UploadRequest::descriptor());
    v1::UploadRequest empty;
    empty.set_project(request.project());
    v1::UploadResponse response;
    const auto call = [&] {
      return channel_->CallLarge(method, request, empty, response, timeout);
    };
    TREEFALL_TRY(Explain(UntilAccepted(call), timeout));
    return response;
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

  // Repeats `call` for as long as the server is busy.
  static CallStatus UntilAccepted(absl::FunctionRef<CallStatus()> call) {
    for (bool is_first = true;; is_first = false) {
      CallStatus status = call();
      if (status.kind != Kind::kBusy && status.kind != Kind::kThrottled) return status;
      if (is_first) {
        std::fprintf(stderr, "treefall: waiting, as %s\n", absl::CEscape(status.message).c_str());
      }
      std::this_thread::sleep_for(
          std::clamp(status.retry_after, std::chrono::seconds(1), kMaxRetryAfter));
    }
  }

  absl::Status Explain(const CallStatus& status, std::chrono::seconds timeout = kTimeout) const {
    if (status.ok()) return absl::OkStatus();
    const bool is_tls = status.kind == Kind::kTlsFailed;
    absl::Status error(is_tls ? absl::StatusCode::kFailedPrecondition : status.code,
                       MessageFor(status, timeout));
    if (is_tls) error.SetPayload(kHandshakePayload, {});
    if (status.IsOversized()) error.SetPayload(kOversizedPayload, {});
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
        return absl::StrCat("no daemon answers at ", server(), " (", cause, "); ",
                            AdviceFor(status.cause));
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
  size_t ingest_budget_bytes_ = kRequestBudgetBytes;
};

absl::StatusOr<Client> Client::Create(const Settings& settings) {
  const spool::Destination named = settings.Destination();
  std::vector<spool::Destination> servers = EachServerOf(named);
  if (!std::ranges::all_of(servers, spool::IsServer, &spool::Destination::server)) {
    return absl::InvalidArgumentError(
        absl::StrCat("'", named.server, "' is no address; in --server or TREEFALL_SERVER, ",
                     spool::kServerForms));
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
  return connection_->Ingest(request);
}

absl::StatusOr<v1::UploadResponse> Client::Upload(const v1::UploadRequest& request) const {
  const bool has_files = request.files_size() + request.debug_files_size() > 0;
  return connection_->Upload(request, has_files ? kLongTimeout : kTimeout);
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

bool IsOversized(const absl::Status& error) {
  return error.GetPayload(kOversizedPayload).has_value();
}

std::optional<v1::QueryError> BlamedTerm(const absl::Status& error) {
  const absl::optional<absl::Cord> details = error.GetPayload(kDetailsPayload);
  v1::QueryError term;
  if (!details || !term.ParseFromString(std::string(*details))) return std::nullopt;
  return term;
}

}  // namespace treefall::cli
