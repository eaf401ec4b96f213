#include "daemon/service/alerts/delivery.h"

#include "common/exceptions.h"
#include "daemon/service/alerts/mail.h"
#include "daemon/service/alerts/webhook.h"

namespace treefall::alerts {

Delivery::Delivery(const Rule& rule, const Message& message, const std::string& base_url)
    : message_id_(message.id()),
      outcome_(std::async(std::launch::async, [this, rule, message, base_url] {
        const auto send = rule.webhook.empty() ? SendMail : SendWebhook;
        Outcome outcome;
        const absl::Status status = CatchExceptions([&] {
          outcome = send(rule, message, base_url, cancellation_);
          return absl::OkStatus();
        });
        if (!status.ok()) outcome.retry_cause = std::string(status.message());
        return outcome;
      })) {}

}  // namespace treefall::alerts
