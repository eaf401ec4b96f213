// One attempt to send a message, on a thread of its own.
#pragma once

#include <chrono>
#include <future>
#include <string>

#include "daemon/service/alerts/outbox.h"
#include "daemon/service/alerts/transfer.h"

namespace treefall::alerts {

// It has copies of all that it needs, so it can outlive the rule that started it.
class Delivery {
 public:
  // `base_url` is the dashboard's URL, with no trailing slash.
  Delivery(const Rule& rule, const Message& message, const std::string& base_url);
  // Cancels the attempt, and waits for its thread.
  ~Delivery() { cancellation_.Cancel(); }

  const std::string& message_id() const { return message_id_; }
  // Returns false, and changes nothing, if the receiver may have the message already.
  bool CancelIfUnsent() { return cancellation_.CancelIfUncommitted(); }
  // Returns whether the attempt has ended.
  bool WaitFor(std::chrono::milliseconds timeout) const {
    return outcome_.wait_for(timeout) == std::future_status::ready;
  }
  // Call this once, after the attempt has ended.
  Outcome TakeOutcome() { return outcome_.get(); }

 private:
  const std::string message_id_;
  Cancellation cancellation_;
  std::future<Outcome> outcome_;
};

}  // namespace treefall::alerts
