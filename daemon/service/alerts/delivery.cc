#include "daemon/service/alerts/delivery.h"

#include "daemon/service/alerts/mail.h"
#include "daemon/service/alerts/webhook.h"

namespace treefall::alerts {

Delivery::Delivery(const Rule& rule, const Message& message, const std::string& base_url)
    : message_id_(message.id()),
      outcome_(std::async(std::launch::async, rule.webhook.empty() ? SendMail : SendWebhook, rule,
                          message, base_url, std::ref(cancellation_))) {}

}  // namespace treefall::alerts
