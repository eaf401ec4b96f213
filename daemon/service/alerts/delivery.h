// Formats an alert as JSON, as a Slack message or as mail, and sends it. In no format can a
// report's text become markup, a mention or a header.
#pragma once

#include <stop_token>
#include <string>

#include "absl/status/status.h"
#include "daemon/config/alert_rules.h"
#include "daemon/service/alerts/rule_state.h"

namespace treefall::alerts {

// Call this once, before any thread calls Deliver.
void InitDelivery();

// Fails with Unavailable if a retry may work, and with FailedPrecondition if the receiver refused
// the message permanently. No error contains the webhook's URL, which is a secret. `base_url` is
// the dashboard's URL, with no trailing slash.
absl::Status Deliver(const Rule& rule, const Message& message, const std::string& base_url,
                     const std::stop_token& stop);

}  // namespace treefall::alerts
