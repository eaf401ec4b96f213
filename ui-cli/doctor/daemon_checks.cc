#include "ui-cli/doctor/daemon_checks.h"

#include <random>

#include "absl/strings/str_cat.h"
#include "agent/channel/channel.h"

namespace treefall::cli {
namespace {

constexpr std::chrono::seconds kCheckTimeout(10);

// Returns the fix for a call that did not reach the daemon.
std::string FixForConnection(const CallStatus& status) {
  using Cause = CallStatus::Cause;
  if (status.kind == CallStatus::Kind::kTlsFailed) {
    return "make TREEFALL_TLS, TREEFALL_TLS_CA and the name in TREEFALL_SERVER fit the server's "
           "certificate";
  }
  switch (status.kind == CallStatus::Kind::kTimedOut ? Cause::kNoAnswer : status.cause) {
    case Cause::kUnknownHost:
      return "correct the name in TREEFALL_SERVER, or this host's DNS";
    case Cause::kClosedPort:
      return "start `treefalld`, or correct the port in TREEFALL_SERVER; for other hosts, the "
             "daemon needs --grpc or --http with an address beyond loopback";
    case Cause::kNoAnswer:
      return "open the port in the firewall; if only HTTP can pass, set TREEFALL_SERVER to the "
             "daemon's http:// or https:// address";
    case Cause::kProxy:
      return "make the proxy pass these requests to a running daemon; to go around `https_proxy` "
             "or `http_proxy`, add the host to `no_proxy`";
    case Cause::kNotADaemon:
    case Cause::kNone:
      break;
  }
  return "set TREEFALL_SERVER to the daemon's gRPC port as HOST:PORT, or to its dashboard's URL";
}

bool IsFromDaemon(const CallStatus& status) {
  // An older daemon sends no reason.
  return status.ok() || status.has_reason || status.kind == CallStatus::Kind::kAccessRefused;
}

// Pads `request` with a field that the daemon ignores, and that cannot be compressed.
void PadToBudget(v1::IngestRequest& request) {
  constexpr int kUnusedField = 1000;
  std::string& padding =
      *v1::IngestRequest::GetReflection()->MutableUnknownFields(&request)->AddLengthDelimited(
          kUnusedField);
  padding.resize(kRequestBudgetBytes);
  std::independent_bits_engine<std::mt19937, 8, unsigned> bytes(std::random_device{}());
  for (char& byte : padding) byte = static_cast<char>(bytes());
}

}  // namespace

Findings CheckDaemon(const spool::Destination& destination) {
  using enum Finding::Status;
  const std::string& server = destination.server;
  const auto channel = Channel::Open(destination, Channel::User::kCourier);
  if (!channel.ok()) {
    return {{"connection", kFailed, std::string(channel.status().message()),
             absl::IsInvalidArgument(channel.status())
                 ? "correct TREEFALL_SERVER, TREEFALL_TLS or TREEFALL_TLS_CA"
                 : "install libcurl, or install Treefall again"}};
  }
  // This chooses the route. The first call gives any error.
  (*channel)->Connect(kCheckTimeout / 2);
  v1::IngestRequest request;
  request.set_project(destination.project);
  const auto call = [&] {
    v1::IngestResponse ignored;
    return (*channel)->Call(kIngestMethod, request, ignored, kCheckTimeout);
  };

  const CallStatus empty = call();
  if (!IsFromDaemon(empty)) {
    return {{"connection", kFailed,
             absl::StrCat("no daemon answers at ", server, ": ", empty.message),
             FixForConnection(empty)}};
  }
  Findings findings = {{"connection", kOk, "the daemon answers at " + server}};
  if (empty.kind == CallStatus::Kind::kAccessRefused) {
    findings.push_back(
        {"access", kFailed, empty.message,
         absl::StrCat(
             "set TREEFALL_TOKEN to a token from `treefall token create --role ingest --project ",
             destination.project, "`")});
    return findings;
  }
  if (empty.ok())
    findings.push_back({"access", kOk, "this host may send to project " + destination.project});

  request.set_needs_ready(true);
  const CallStatus ready = call();
  if (ready.kind == CallStatus::Kind::kBusy) {
    findings.push_back(
        {"daemon", kWarning, ready.message,
         "reports wait and are sent again; if this lasts, see the daemon's log and metrics"});
    return findings;
  }
  if (!ready.ok()) {
    findings.push_back({"daemon", kFailed, "it cannot store reports: " + ready.message,
                        "the daemon's log has the details; reports wait until it is ready"});
    return findings;
  }
  findings.push_back({"daemon", kOk, "it can store reports"});

  PadToBudget(request);
  const std::string size = absl::StrCat("a request of ", kRequestBudgetBytes >> 10, " KiB");
  if (const CallStatus large = call(); large.ok()) {
    findings.push_back({"size", kOk, size + " passes"});
  } else {
    findings.push_back(
        {"size", kWarning,
         absl::StrCat(size, " fails (", large.message,
                      "), so a large report may arrive without its source or locals"),
         "allow bodies of 1 MiB: `client_max_body_size` in nginx, or --max-request-bytes in the "
         "daemon"});
  }
  return findings;
}

}  // namespace treefall::cli
