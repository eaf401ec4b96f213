#include "agent/courier/uplink.h"

#include <algorithm>
#include <chrono>
#include <deque>
#include <utility>

#include "agent/channel/channel.h"

namespace treefall::courier {
namespace {

constexpr std::chrono::seconds kConnectTimeout{5};
constexpr std::chrono::seconds kCallTimeout{60};

// Calls one server.
class ServerUplink : public Uplink {
 public:
  explicit ServerUplink(spool::Destination destination) : destination_(std::move(destination)) {}

  CallResult Ingest(const v1::IngestRequest& request, v1::IngestResponse* response) override {
    if (std::chrono::steady_clock::now() < retry_at_) return last_result_;
    if (CallResult opened = channel_ ? CallResult() : Connect(); !opened.ok()) return opened;
    const CallStatus status = channel_->Ingest(request, *response, kCallTimeout);
    // A new channel connects at once. The old one would add its own backoff to the courier's.
    if (!status.ok() && status.code != absl::StatusCode::kResourceExhausted) channel_.reset();
    retry_at_ = std::chrono::steady_clock::now() + std::min(status.retry_after, kMaxRetryAfter);
    last_result_ = ResultOf(status);
    last_result_.may_pass_in_parts = status.is_specific_to_request || status.has_reason;
    return last_result_;
  }

 private:
  CallResult Connect() {
    auto opened = Channel::Open(destination_, Channel::User::kCourier);
    if (!opened.ok()) return {CallResult::Kind::kTlsFailed, std::string(opened.status().message())};
    if ((*opened)->Connect(kConnectTimeout) == Channel::State::kConnecting) {
      return {CallResult::Kind::kRetry, "no daemon answers at " + destination_.server};
    }
    channel_ = *std::move(opened);
    return {};
  }

  CallResult ResultOf(const CallStatus& status) const {
    const std::string cannot_connect = "cannot connect to " + destination_.server + ": ";
    switch (status.kind) {
      case CallStatus::Kind::kOk:
        return {};
      case CallStatus::Kind::kNoDaemon:
        return {CallResult::Kind::kRetry, cannot_connect + status.message};
      case CallStatus::Kind::kTlsFailed:
        return {CallResult::Kind::kTlsFailed, cannot_connect + status.message};
      case CallStatus::Kind::kBusy:
      case CallStatus::Kind::kThrottled:
        return {CallResult::Kind::kBusy, status.message};
      case CallStatus::Kind::kTooLarge:
      case CallStatus::Kind::kInvalid:
        return {CallResult::Kind::kBadRequest, status.message};
      case CallStatus::Kind::kBlocked:
        return {CallResult::Kind::kBlocked, status.message};
      case CallStatus::Kind::kAccessRefused:
        return {CallResult::Kind::kTokenRefused, status.message};
      default:
        return {CallResult::Kind::kRetry, status.message};
    }
  }

  const spool::Destination destination_;
  std::unique_ptr<Channel> channel_;
  // Until the time that Retry-After gave, each call gets the last result.
  std::chrono::steady_clock::time_point retry_at_;
  CallResult last_result_;
};

// Stays with one daemon while that works, and otherwise tries the others within the same call. A
// busy daemon has asked for a pause, so that is no reason to try another.
class FailoverUplink : public Uplink {
 public:
  explicit FailoverUplink(const spool::Destination& destination) {
    for (spool::Destination& each : EachServerOf(destination)) links_.emplace_back(std::move(each));
  }

  CallResult Ingest(const v1::IngestRequest& request, v1::IngestResponse* response) override {
    CallResult failure;
    for (size_t tried = 0; tried < links_.size(); ++tried) {
      CallResult result = links_[current_].Ingest(request, response);
      if (result.kind != CallResult::Kind::kRetry && result.kind != CallResult::Kind::kTlsFailed)
        return result;
      // If one daemon is merely down and another has a TLS fault, a retry may still succeed.
      if (failure.kind != CallResult::Kind::kRetry) failure = result;
      current_ = (current_ + 1) % links_.size();
    }
    return failure;
  }

 private:
  std::deque<ServerUplink> links_;
  size_t current_ = 0;
};

}  // namespace

std::unique_ptr<Uplink> Uplink::To(const spool::Destination& destination) {
  return std::make_unique<FailoverUplink>(destination);
}

}  // namespace treefall::courier
