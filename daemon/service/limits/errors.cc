#include "daemon/service/limits/errors.h"

#include "absl/strings/cord.h"

namespace treefall {
namespace {

constexpr char kReasonPayload[] = "reason";
constexpr char kRetryPayload[] = "retry-after";

absl::Status WithNumber(absl::Status status, const char* payload, int number) {
  status.SetPayload(payload, absl::Cord(std::to_string(number)));
  return status;
}

std::optional<int> NumberIn(const absl::Status& status, const char* payload) {
  const auto text = status.GetPayload(payload);
  return text ? std::optional(std::stoi(std::string(*text))) : std::nullopt;
}

}  // namespace

absl::Status OverloadedError(const std::string& message) {
  return WithNumber(absl::ResourceExhaustedError(message), kRetryPayload, 1);
}

absl::Status OverQuotaError(const std::string& message, int retry_seconds) {
  return WithNumber(WithNumber(absl::ResourceExhaustedError(message), kRetryPayload, retry_seconds),
                    kReasonPayload, v1::REASON_OVER_QUOTA);
}

absl::Status TooLargeError(const std::string& message) {
  return WithNumber(absl::ResourceExhaustedError(message), kReasonPayload, v1::REASON_TOO_LARGE);
}

absl::Status StoppingError() {
  return WithNumber(absl::UnavailableError("the daemon is stopping; try again"), kReasonPayload,
                    v1::REASON_STOPPING);
}

v1::ErrorReason ReasonOf(const absl::Status& status) {
  if (status.ok()) return v1::REASON_OK;
  if (const std::optional<int> reason = NumberIn(status, kReasonPayload)) {
    return static_cast<v1::ErrorReason>(*reason);
  }
  if (absl::IsInvalidArgument(status)) return v1::REASON_INVALID_REQUEST;
  if (absl::IsResourceExhausted(status)) return v1::REASON_OVERLOADED;
  if (absl::IsUnavailable(status)) return v1::REASON_STORE_UNAVAILABLE;
  // A query is also cancelled when its caller leaves, but then nobody reads the reason.
  if (absl::IsCancelled(status)) return v1::REASON_STOPPING;
  if (absl::IsUnauthenticated(status)) return v1::REASON_UNAUTHENTICATED;
  if (absl::IsPermissionDenied(status)) return v1::REASON_PERMISSION_DENIED;
  if (absl::IsNotFound(status)) return v1::REASON_NOT_FOUND;
  if (absl::IsFailedPrecondition(status)) return v1::REASON_FAILED_PRECONDITION;
  if (absl::IsUnimplemented(status)) return v1::REASON_UNIMPLEMENTED;
  return v1::REASON_INTERNAL;
}

std::optional<int> RetrySecondsOf(const absl::Status& status) {
  return NumberIn(status, kRetryPayload);
}

}  // namespace treefall
