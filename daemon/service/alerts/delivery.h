// One attempt to send a message, on a thread of its own.
#pragma once

#include <chrono>
#include <future>
#include <string>

#include "daemon/service/alerts/outbox.h"
#include "daemon/service/alerts/transfer.h"

namespace treefall::alerts {

// It has copies of all that it needs, so the rule may change meanwhile.
class Delivery {
 public:
  using Time = std::chrono::steady_clock::time_point;

  // `base_url` is the dashboard's URL, with no trailing slash.
  Delivery(const Rule& rule, const Message& message, const std::string& base_url);
  // Cancels the attempt, and waits for its thread.
  ~Delivery() { Cancel(); }

  const std::string& message_id() const { return message_id_; }
  Time start() const { return start_; }

  void Cancel() { cancellation_.Cancel(); }
  // Does nothing if the receiver may have the message already.
  void CancelIfUnsent() { cancellation_.CancelIfUncommitted(); }
  bool IsCancelled() const { return cancellation_.IsCancelled(); }

  // Returns whether the attempt has ended.
  bool WaitUntil(Time deadline) const {
    return outcome_.wait_until(deadline) == std::future_status::ready;
  }
  // Waits for the attempt to end.
  const Outcome& outcome() const { return outcome_.get(); }

 private:
  const std::string message_id_;
  const Time start_ = std::chrono::steady_clock::now();
  Cancellation cancellation_;
  std::shared_future<Outcome> outcome_;
};

}  // namespace treefall::alerts
