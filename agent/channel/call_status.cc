#include "agent/channel/call_status.h"

#include "absl/strings/str_cat.h"
#include "treefall/v1/error.pb.h"

namespace treefall {
namespace {

using Cause = CallStatus::Cause;
using Kind = CallStatus::Kind;

Kind KindOf(const CallStatus& status, v1::ErrorReason reason) {
  switch (status.code) {
    case absl::StatusCode::kOk:
      return Kind::kOk;
    case absl::StatusCode::kUnauthenticated:
    case absl::StatusCode::kPermissionDenied:
      return Kind::kAccessRefused;
    case absl::StatusCode::kInvalidArgument:
      return Kind::kInvalid;
    case absl::StatusCode::kDeadlineExceeded:
      return status.has_reason ? Kind::kOther : Kind::kTimedOut;
    case absl::StatusCode::kResourceExhausted:
      if (reason == v1::REASON_TOO_LARGE) return Kind::kTooLarge;
      // An older daemon that is busy sends no reason, but has a RetryInfo in the details.
      return status.has_reason || !status.details.empty() ? Kind::kBusy : Kind::kThrottled;
    case absl::StatusCode::kUnavailable:
      return Kind::kUnavailable;
    default:
      return Kind::kOther;
  }
}

std::pair<Cause, const char*> ExplainHttpStatus(int status) {
  switch (status) {
    case 401:
    case 403:
      return {Cause::kProxy, "a proxy refused the request"};
    case 407:
      return {Cause::kProxy,
              "the proxy wants a login, as in https_proxy=http://USER:PASSWORD@HOST"};
    case 404:
    case 405:
      return {Cause::kNotADaemon, "the path is wrong, or the daemon is too old to be called there"};
    case 408:
    case 504:
      return {Cause::kProxy, "a proxy timed out"};
    case 413:
      return {Cause::kNone, "the request is over a limit on the size of a body"};
    case 429:
      return {Cause::kNone, "there are too many requests"};
    default:
      break;
  }
  if (status >= 500) return {Cause::kProxy, "a proxy got no answer from the daemon"};
  if (status >= 400) return {Cause::kNotADaemon, "the server did not understand the call"};
  if (status >= 300) return {Cause::kNotADaemon, "the answer is a redirect, which is not followed"};
  return {Cause::kNotADaemon, "the answer is not the daemon's, and may be a proxy's login page"};
}

}  // namespace

CallStatus StatusOfRpc(absl::StatusCode code, std::string message, std::string details,
                       const std::optional<std::string>& reason) {
  CallStatus status{Kind::kOther, code, std::move(message), std::move(details)};
  status.has_reason = reason.has_value();
  v1::ErrorReason known = v1::REASON_UNSPECIFIED;
  if (reason) v1::ErrorReason_Parse(*reason, &known);
  status.kind = KindOf(status, known);
  return status;
}

CallStatus StatusOfHttpPage(int http_status, const std::string& remark) {
  const auto [cause, text] = ExplainHttpStatus(http_status);
  CallStatus status = NoDaemonStatus(
      cause, absl::StrCat("HTTP ", http_status, ": ", text, remark.empty() ? "" : "; ", remark));
  status.http_status = http_status;
  if (http_status == 413 || http_status == 429) {
    status.kind = http_status == 413 ? Kind::kTooLarge : Kind::kBusy;
    status.code = absl::StatusCode::kResourceExhausted;
  }
  return status;
}

CallStatus NoDaemonStatus(Cause cause, std::string message) {
  return {Kind::kNoDaemon, absl::StatusCode::kUnavailable, std::move(message), "", cause};
}

CallStatus TlsFailedStatus(std::string message) {
  return {Kind::kTlsFailed, absl::StatusCode::kUnavailable, std::move(message)};
}

CallStatus TimedOutStatus() {
  return {Kind::kTimedOut, absl::StatusCode::kDeadlineExceeded, "Deadline Exceeded"};
}

}  // namespace treefall
