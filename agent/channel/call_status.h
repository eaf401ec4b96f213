// Decides what the end of a call means, for both transports, and for the courier and the CLI alike.
#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "absl/status/status.h"

namespace treefall {

// Callers branch on `kind` and `cause`, and never on `message`.
struct CallStatus {
  enum class Kind {
    kOk,
    kNoDaemon,       // No daemon answered. `cause` says why.
    kTlsFailed,      // The daemon may be up, but these TLS settings cannot reach it.
    kTimedOut,       // No response came in time.
    kUnavailable,    // The server is up, but it is stopping or its store is down.
    kBusy,           // The daemon or a proxy is overloaded, or the project is over its quota.
    kThrottled,      // A limit that has no reason, such as a proxy's. It may be on rate or on size.
    kTooLarge,       // The request is over a size limit.
    kBlocked,        // These bytes keep failing on the way to the daemon, as if over a size limit.
    kInvalid,        // The request is malformed.
    kAccessRefused,  // The token is missing, unknown or insufficient.
    kOther,
  };

  enum class Cause {
    kNone,  // The kind is not kNoDaemon, or `message` is all that is known.
    kUnknownHost,
    kClosedPort,
    kNoAnswer,    // The attempt to connect timed out.
    kProxy,       // A proxy refused the call, cannot be reached, or cannot reach the daemon.
    kNotADaemon,  // Something else has that address, such as a web site or the daemon's other port.
  };

  Kind kind = Kind::kOk;
  absl::StatusCode code = absl::StatusCode::kOk;
  // The server's text, or the reason why there is no connection.
  std::string message;
  std::string details;
  Cause cause = Cause::kNone;
  // The status of a response that was not the daemon's, or 0.
  int http_status = 0;
  // The server's Retry-After, or 0.
  std::chrono::seconds retry_after{0};
  // The status has a v1::ErrorReason, so it is certainly the daemon's own.
  bool has_reason = false;
  // Set by Channel::CallLarge if the request failed repeatedly while empty ones passed.
  bool is_specific_to_request = false;

  bool ok() const { return kind == Kind::kOk; }
  // Whether the request cannot pass at its size.
  bool IsOversized() const { return kind == Kind::kTooLarge || kind == Kind::kBlocked; }
};

// For the status of an RPC. `reason` is the name of its v1::ErrorReason, if it has one.
CallStatus StatusOfRpc(absl::StatusCode code, std::string message, std::string details,
                       const std::optional<std::string>& reason);

// For an HTTP response that is not the answer to an RPC. `remark` is added to the message.
CallStatus StatusOfHttpPage(int http_status, const std::string& remark = "");

CallStatus NoDaemonStatus(CallStatus::Cause cause, std::string message);
CallStatus TlsFailedStatus(std::string message);
CallStatus TimedOutStatus();

}  // namespace treefall
