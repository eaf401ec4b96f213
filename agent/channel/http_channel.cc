// Calls a daemon over HTTP/1.1, by the Connect protocol.
#include <libdeflate.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>

#include "absl/strings/escaping.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "agent/channel/http_module.h"
#include "agent/channel/transports.h"
#include "analysis/json/reader.h"
#include "common/connect_protocol.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

using connect_protocol::Envelope;
using Cause = CallStatus::Cause;
using Failure = HttpTransfer::Failure;

constexpr size_t kMaxHttpConnections = 8;
// How much is read of a response that is not the daemon's.
constexpr size_t kMaxPageBytes = size_t{64} << 10;

std::string Gzip(const std::string& bytes) {
  const std::unique_ptr<libdeflate_compressor, void (*)(libdeflate_compressor*)> compressor(
      libdeflate_alloc_compressor(6), libdeflate_free_compressor);
  if (compressor == nullptr) throw std::bad_alloc();
  std::string out(libdeflate_gzip_compress_bound(compressor.get(), bytes.size()), '\0');
  out.resize(libdeflate_gzip_compress(compressor.get(), bytes.data(), bytes.size(), out.data(),
                                      out.size()));
  return out;
}

std::string HeaderOf(const HttpTransfer& transfer, const char* name) {
  const auto found = transfer.headers.find(name);
  return found != transfer.headers.end() ? found->second : "";
}

bool HasType(const HttpTransfer& transfer, const char* type) {
  return connect_protocol::HasType(HeaderOf(transfer, "content-type"), type);
}

bool IsUnaryAnswer(const HttpTransfer& transfer) {
  return transfer.headers.contains(connect_protocol::kReasonHeader) &&
         HasType(transfer,
                 transfer.status == 200 ? connect_protocol::kUnaryType : "application/json");
}

bool IsStreamAnswer(const HttpTransfer& transfer) {
  return transfer.status == 200 && HasType(transfer, connect_protocol::kStreamType);
}

CallStatus MalformedStatus() {
  return StatusOfRpc(absl::StatusCode::kInternal, "the response is malformed", "", std::nullopt);
}

CallStatus StatusOfError(const Json& error, const std::string& reason) {
  const auto& codes = connect_protocol::kCodes;
  const auto code = std::ranges::find(codes.begin() + 1, codes.end(), error["code"].text(),
                                      &connect_protocol::Code::name);
  if (code == codes.end()) return MalformedStatus();
  std::string details;
  for (const Json& detail : error["details"].items()) {
    absl::Base64Unescape(detail["value"].text(), &details);
  }
  return StatusOfRpc(static_cast<absl::StatusCode>(code - codes.begin()), error["message"].text(),
                     std::move(details), reason);
}

CallStatus StatusOfStreamEnd(std::string_view text) {
  const absl::StatusOr<Json> end = Json::Parse(text);
  if (!end.ok()) return MalformedStatus();
  if ((*end)["error"].is_null()) return {};
  const std::span<const Json> reasons = (*end)["metadata"][connect_protocol::kReasonKey].items();
  return StatusOfError((*end)["error"], reasons.empty() ? "" : reasons[0].text());
}

CallStatus StatusOfPage(const HttpTransfer& transfer) {
  const auto printable = [](const std::string& text) {
    return absl::CHexEscape(text.substr(0, std::min<size_t>(text.find_first_of("?\r\n"), 200)));
  };
  if (const std::string to = HeaderOf(transfer, "location"); !to.empty()) {
    return StatusOfHttpPage(transfer.status, "it leads to " + printable(to));
  }
  const bool has_text = HasType(transfer, "text/plain") && !transfer.body.empty();
  return StatusOfHttpPage(transfer.status, has_text ? "it says: " + printable(transfer.body) : "");
}

class HttpChannel final : public Channel {
 public:
  HttpChannel(spool::Destination destination, spool::ServerAddress address,
              std::unique_ptr<HttpClient> client)
      : destination_(std::move(destination)),
        address_(std::move(address)),
        base_(destination_.server.substr(0, destination_.server.find_last_not_of('/') + 1)),
        client_(std::move(client)) {}

  State Connect(std::chrono::seconds timeout) override {
    HttpTransfer probe{.url = base_ + "/healthz"};
    Run({&probe, 1}, timeout);
    if (!probe.is_done) return State::kConnecting;
    // A proxy may pass on the calls and yet refuse this path.
    return probe.failure == Failure::kNone && probe.status < 500 ? State::kConnected
                                                                 : State::kFailed;
  }

  // The calls run in groups, so that no connection can time out while `receive` waits for a pager.
  void CallEach(const std::string& method, std::span<const Message* const> requests,
                Message& response, std::chrono::seconds timeout,
                absl::FunctionRef<bool(const CallStatus&)> receive) override {
    while (!requests.empty()) {
      std::vector<HttpTransfer> group;
      for (; !requests.empty() && group.size() < kMaxHttpConnections;
           requests = requests.subspan(1)) {
        group.push_back(UnaryRequest(method, requests.front()->SerializeAsString()));
      }
      Run(group, timeout * group.size());
      for (const HttpTransfer& transfer : group) {
        CallStatus status = StatusOfUnary(transfer, response);
        if (uint32_t seconds = 0; absl::SimpleAtoi(HeaderOf(transfer, "retry-after"), &seconds)) {
          status.retry_after = std::chrono::seconds(seconds);
        }
        if (!receive(status) || !transfer.is_done) return;
      }
    }
  }

  CallStatus Stream(const std::string& method, const Message& request, Message& response,
                    absl::FunctionRef<void()> receive,
                    absl::FunctionRef<bool()> should_stop) override {
    HttpTransfer transfer = NewRequest(method, connect_protocol::kStreamType,
                                       Envelope{0, request.SerializeAsString()}.Encode());
    client_->Start(transfer);
    std::optional<CallStatus> status;
    const auto goes_on = [&] {
      if (!status && should_stop()) {
        status = StatusOfRpc(absl::StatusCode::kCancelled, "Cancelled", "", std::nullopt);
      }
      return !status;
    };
    while (goes_on()) {
      client_->Poll(kStopPollInterval);
      if (!IsStreamAnswer(transfer)) {
        if (!transfer.is_done && transfer.body.size() <= kMaxPageBytes) continue;
        status = StatusOfFailure(transfer);
        break;
      }
      std::string_view unread = transfer.body;
      for (std::optional<Envelope> next; goes_on() && (next = Envelope::Take(unread));) {
        if (next->flags == Envelope::kEndOfStream) {
          status = StatusOfStreamEnd(next->message);
        } else if (next->flags == 0 &&
                   response.ParseFromArray(next->message.data(), std::ssize(next->message))) {
          receive();
        } else {
          status = MalformedStatus();
        }
      }
      transfer.body.erase(0, transfer.body.size() - unread.size());
      if (!status && transfer.is_done) {
        status = NoDaemonStatus(Cause::kNone, "the connection ended before the stream did");
      }
    }
    client_->Clear();
    return status.value_or(CallStatus());
  }

 private:
  HttpTransfer NewRequest(const std::string& method, const char* type, std::string body) const {
    HttpTransfer transfer{base_ + method,
                          {absl::StrCat("Content-Type: ", type), "Connect-Protocol-Version: 1"},
                          std::move(body)};
    if (!destination_.token.empty()) {
      transfer.request_headers.push_back("Authorization: Bearer " + destination_.token);
    }
    return transfer;
  }

  HttpTransfer UnaryRequest(const std::string& method, std::string body) const {
    if (!ShouldCompress(body.size())) {
      return NewRequest(method, connect_protocol::kUnaryType, std::move(body));
    }
    HttpTransfer transfer = NewRequest(method, connect_protocol::kUnaryType, Gzip(body));
    transfer.request_headers.emplace_back("Content-Encoding: gzip");
    return transfer;
  }

  void Run(std::span<HttpTransfer> transfers, std::chrono::seconds timeout) {
    const auto deadline = std::chrono::steady_clock::now() + timeout;
    for (HttpTransfer& transfer : transfers) client_->Start(transfer);
    while (!std::ranges::all_of(transfers, &HttpTransfer::is_done) &&
           std::chrono::steady_clock::now() < deadline) {
      client_->Poll(kStopPollInterval);
      for (HttpTransfer& transfer : transfers) {
        if (transfer.body.size() > kMaxPageBytes && !IsUnaryAnswer(transfer)) {
          transfer.is_done = true;
        }
      }
    }
    client_->Clear();
  }

  CallStatus StatusOfUnary(const HttpTransfer& transfer, Message& response) const {
    if (!transfer.is_done) return TimedOutStatus();
    if (transfer.status != 200 || !IsUnaryAnswer(transfer) || transfer.failure != Failure::kNone) {
      return StatusOfFailure(transfer);
    }
    return response.ParseFromString(transfer.body) ? CallStatus{.has_reason = true}
                                                   : MalformedStatus();
  }

  // For a transfer that has ended with anything but the daemon's successful answer.
  CallStatus StatusOfFailure(const HttpTransfer& transfer) const {
    if (transfer.failure == Failure::kTunnelRefused) {
      CallStatus status = StatusOfHttpPage(transfer.status, "the proxy is that of https_proxy");
      return {CallStatus::Kind::kNoDaemon,
              absl::StatusCode::kUnavailable,
              std::move(status.message),
              "",
              Cause::kProxy,
              transfer.status};
    }
    if (transfer.status >= 200 && !IsUnaryAnswer(transfer)) return StatusOfPage(transfer);
    if (transfer.failure != Failure::kNone) return ExplainFailure(transfer);
    const absl::StatusOr<Json> error = Json::Parse(transfer.body);
    if (!error.ok()) return MalformedStatus();
    return StatusOfError(*error, HeaderOf(transfer, connect_protocol::kReasonHeader));
  }

  // The messages have no times in them, so that a lasting fault always reads the same.
  CallStatus ExplainFailure(const HttpTransfer& transfer) const {
    const std::string& error = transfer.error;
    const char* proxy =
        address_.scheme == "https"
            ? FirstSetVariable({"https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"})
            : FirstSetVariable({"http_proxy", "all_proxy", "ALL_PROXY"});
    // libcurl quotes a value that it cannot use, and that may have a password in it.
    if (proxy != nullptr && absl::StrContains(error, absl::StrCat("'", std::getenv(proxy), "'"))) {
      return NoDaemonStatus(
          Cause::kProxy,
          absl::StrCat(proxy, " is not of the form http://[USER:PASSWORD@]HOST:PORT"));
    }
    // Only libcurl's text says whether it was the proxy that it could not reach.
    const auto unreachable = [&](bool is_proxy, Cause cause, const std::string& why) {
      if (proxy == nullptr || !is_proxy) return NoDaemonStatus(cause, why);
      return NoDaemonStatus(Cause::kProxy,
                            absl::StrCat("cannot reach the proxy of ", proxy, ": ", why));
    };
    const bool names_other_port =
        absl::StrContains(error, " port ") &&
        !absl::StrContains(error, absl::StrCat(" port ", address_.port, " "));
    switch (transfer.failure) {
      case Failure::kUnknownHost:
        return unreachable(!error.ends_with(address_.host), Cause::kUnknownHost,
                           "the host's name is unknown");
      case Failure::kCannotConnect:
        return unreachable(names_other_port,
                           transfer.os_error == ECONNREFUSED ? Cause::kClosedPort : Cause::kNone,
                           transfer.os_error != 0 ? std::strerror(transfer.os_error) : error);
      case Failure::kConnectTimeout:
        return unreachable(names_other_port, Cause::kNoAnswer, "the attempt to connect timed out");
      case Failure::kUntrusted:
        return TlsFailedStatus(absl::StrCat(
            "its certificate was not accepted (", error, "); ",
            destination_.tls_ca.empty() ? "give the CA certificate of your own authority in "
                                          "TREEFALL_TLS_CA"
                                        : "the trusted authorities are in " + destination_.tls_ca));
      case Failure::kNoHandshake:
        return TlsFailedStatus("the TLS handshake failed (" + error +
                               "); the port may have no TLS, or may be the daemon's gRPC port");
      case Failure::kNoResponse:
        return NoDaemonStatus(Cause::kNone,
                              "the connection closed with no answer; if that is the daemon's gRPC "
                              "port, give it as HOST:PORT");
      case Failure::kNotHttp:
        return NoDaemonStatus(Cause::kNotADaemon,
                              "that port does not speak HTTP/1.1; if it is the daemon's gRPC port, "
                              "give it as HOST:PORT");
      default:
        return NoDaemonStatus(Cause::kNone, "the connection broke: " + error);
    }
  }

  const spool::Destination destination_;
  const spool::ServerAddress address_;
  const std::string base_;
  const std::unique_ptr<HttpClient> client_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Channel>> OpenHttpChannel(const spool::Destination& destination,
                                                         const spool::ServerAddress& address,
                                                         const std::string& ca_certificates) {
  if (destination.tls && address.scheme != "https") {
    return absl::InvalidArgumentError("TREEFALL_TLS or --tls asks for TLS, so " +
                                      destination.server + " must start with https://");
  }
  TREEFALL_ASSIGN(std::unique_ptr<HttpClient> client, NewHttpClient(ca_certificates));
  return std::make_unique<HttpChannel>(destination, address, std::move(client));
}

}  // namespace treefall
