// Posts an alert as JSON or as a Slack message, in which a report's text cannot become markup or a
// mention.
#pragma once

#include <string>

#include "daemon/service/alerts/outbox.h"
#include "daemon/service/alerts/transfer.h"

namespace treefall::alerts {

// Follows the redirects that keep the method. The outcome never has the URL, which is a secret.
Outcome SendWebhook(const Rule& rule, const Message& message, const std::string& base_url,
                    Cancellation& cancellation);

}  // namespace treefall::alerts
