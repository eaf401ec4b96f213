// Sends an alert as mail, in which a report's text cannot become a header.
#pragma once

#include <string>

#include "daemon/service/alerts/outbox.h"
#include "daemon/service/alerts/transfer.h"

namespace treefall::alerts {

// Sends one mail to those of the rule's addresses that are not among the message's finished ones.
Outcome SendMail(const Rule& rule, const Message& message, const std::string& base_url,
                 Cancellation& cancellation);

}  // namespace treefall::alerts
