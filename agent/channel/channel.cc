#include "agent/channel/channel.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <protozero/pbf_writer.hpp>
#include <random>
#include <thread>

#include "absl/strings/str_cat.h"
#include "agent/channel/shortening.h"
#include "agent/channel/transports.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

using Kind = CallStatus::Kind;

// For the calls that only test the way to the daemon.
constexpr std::chrono::seconds kProbeTimeout(10);

absl::StatusOr<std::string> ReadCaCertificates(const std::string& file) {
  std::ifstream stream(file, std::ios::binary);
  std::string text(size_t{4} << 20, '\0');
  if (!stream || stream.read(text.data(), std::ssize(text)).bad()) {
    return absl::InvalidArgumentError("cannot read the CA certificates in " + file + " (" +
                                      std::strerror(errno) + ")");
  }
  text.resize(stream.gcount());
  const size_t start = text.find("-----BEGIN CERTIFICATE-----");
  if (start == std::string::npos)
    return absl::InvalidArgumentError(file + " has no certificate in PEM");
  return text.substr(start);
}

// Whether the size of the request may be the cause, though the status does not say so.
bool IsAmbiguous(const CallStatus& status) {
  return !status.has_reason && status.kind != Kind::kOk && status.kind != Kind::kBusy &&
         status.kind != Kind::kTooLarge && status.kind != Kind::kInvalid &&
         status.kind != Kind::kAccessRefused;
}

// Returns `empty` with the bytes of `request` in a field that no daemon knows. A proxy treats that
// as it treats `request`, but it gives the daemon nothing to do.
std::unique_ptr<Channel::Message> DryRunOf(const Channel::Message& request,
                                           const Channel::Message& empty) {
  constexpr int kUnusedField = 2047;
  std::string bytes = empty.SerializeAsString();
  protozero::pbf_writer(bytes).add_bytes(kUnusedField, request.SerializeAsString());
  std::unique_ptr<Channel::Message> dry_run(empty.New());
  dry_run->ParseFromString(bytes);
  return dry_run;
}

}  // namespace

const char* FirstSetVariable(std::initializer_list<const char*> names) {
  for (const char* name : names) {
    if (const char* value = std::getenv(name); value != nullptr && *value != '\0') return name;
  }
  return nullptr;
}

std::vector<spool::Destination> EachServerOf(const spool::Destination& destination) {
  std::vector<spool::Destination> each;
  for (const std::string& server : destination.Servers())
    each.emplace_back(destination).server = server;
  std::ranges::shuffle(each, std::random_device());
  return each;
}

absl::StatusOr<std::unique_ptr<Channel>> Channel::Open(const spool::Destination& destination,
                                                       User user) {
  const std::optional<spool::ServerAddress> address = spool::ParseServer(destination.server);
  if (!address) {
    return absl::InvalidArgumentError(
        absl::StrCat("'", destination.server, "' is no address; ", spool::kServerForms));
  }
  std::string ca_certificates;
  if (!destination.tls_ca.empty()) {
    TREEFALL_ASSIGN(ca_certificates, ReadCaCertificates(destination.tls_ca));
  }
  if (address->scheme.empty()) return OpenGrpcChannel(destination, *address, ca_certificates, user);
  return OpenHttpChannel(destination, *address, ca_certificates);
}

CallStatus Channel::Call(const std::string& method, const Message& request, Message& response,
                         std::chrono::seconds timeout) {
  CallStatus result;
  const Message* const requests[] = {&request};
  CallEach(method, requests, response, timeout, [&](const CallStatus& status) {
    result = status;
    return true;
  });
  return result;
}

CallStatus Channel::CallLarge(const std::string& method, const Message& request,
                              const Message& empty, Message& response,
                              std::chrono::seconds timeout) {
  constexpr int kRounds = 5;
  constexpr std::chrono::milliseconds kPause(100);
  const auto start = std::chrono::steady_clock::now();
  const auto send = [&] { return Call(method, request, response, timeout); };
  const auto passes = [&](const Message& probe) {
    return Call(method, probe, response, std::min(timeout, kProbeTimeout)).ok();
  };
  // Returns whether that is a change for this request.
  const auto start_compressing = [&] {
    const size_t bytes = request.ByteSizeLong();
    if (ShouldCompress(bytes)) return false;
    max_uncompressed_bytes_ = bytes / 2;
    return true;
  };

  CallStatus status = send();
  if (status.kind == Kind::kTooLarge && !status.has_reason && start_compressing()) status = send();
  for (int round = 1; round <= kRounds; ++round) {
    if (!IsAmbiguous(status)) return status;
    // Each round sends one more, so that a limit which refuses every Nth call cannot fit the
    // result.
    for (int sent = 0; sent < round; ++sent) {
      if (!passes(empty)) return status;
    }
    start_compressing();
    const bool is_slow = std::chrono::steady_clock::now() - start > kProbeTimeout;
    if (is_slow && status.kind != Kind::kThrottled) break;
    std::this_thread::sleep_for(kPause);
    status = send();
  }
  if (!IsAmbiguous(status)) return status;
  if (status.kind == Kind::kThrottled) {
    status.kind = Kind::kTooLarge;
  } else if (passes(*DryRunOf(request, empty))) {
    // The fault is in what the daemon does with the request, as when its disk is slow or full.
    status = send();
  } else if (passes(empty)) {
    status.kind = Kind::kBlocked;
    status.code = absl::StatusCode::kResourceExhausted;
    status.message = absl::StrCat(
        "a request keeps failing while smaller ones pass, so a proxy may "
        "limit their size (",
        status.message, ")");
  } else {
    return status;
  }
  status.is_specific_to_request = !status.ok();
  return status;
}

CallStatus Channel::Ingest(const v1::IngestRequest& request, v1::IngestResponse& response,
                           std::chrono::seconds timeout) {
  v1::IngestRequest empty;
  empty.set_project(request.project());
  const auto send = [&](const Message& message) {
    return CallLarge(kIngestMethod, message, empty, response, timeout);
  };
  CallStatus status = send(request);
  // The daemon's own limit is its operator's choice of which reports to keep.
  if (!status.IsOversized() || status.has_reason) return status;

  v1::IngestRequest shortened;  // Parsed anew, because the courier's reports are still encoded.
  if (!shortened.ParseFromString(request.SerializeAsString()) || shortened.batches_size() != 1 ||
      shortened.batches(0).reports_size() != 1) {
    return status;
  }
  while (status.IsOversized() && RemoveBulkiestPart(shortened, status.kind == Kind::kBlocked)) {
    status = send(*DryRunOf(shortened, empty));
    if (!status.ok()) continue;
    // If the fault has just ended, the whole report passes too.
    status = Call(kIngestMethod, request, response, std::min(timeout, kProbeTimeout));
    if (status.kind == Kind::kTooLarge || IsAmbiguous(status)) status = send(shortened);
  }
  return status;
}

}  // namespace treefall
