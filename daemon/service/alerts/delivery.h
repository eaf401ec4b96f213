#pragma once

#include <stop_token>
#include <string>

#include "absl/status/status.h"
#include "daemon/config/alert_rules.h"
#include "daemon/service/alerts/rule_state.h"

namespace treefall::alerts {

// Call it once, before any thread delivers.
void PrepareDelivery();

// Unavailable if it may work later, and FailedPrecondition if the receiver has refused it for good.
// No error holds the webhook's URL, which is a secret.
absl::Status Deliver(const Rule& rule, const Message& message, const std::string& site,
                     const std::stop_token& stop);

}  // namespace treefall::alerts
