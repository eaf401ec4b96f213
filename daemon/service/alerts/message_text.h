// The plain text of an alert, which mail and webhooks share.
#pragma once

#include <string>
#include <string_view>

#include "daemon/service/alerts/rule_state.h"

namespace treefall::alerts {

// Cuts `text` to 200 bytes, and escapes its control characters and invalid bytes.
std::string OneLine(std::string_view text);

// "New issue in shop"
std::string Headline(const Notice& notice);
// "KeyError: 'saucer'"
std::string ErrorText(const Notice& notice);
// "checkout.py:9 in line_total, 1 report"
std::string LocationAndCount(const Notice& notice);
// The headline and the error, or for a summary "7 new issues, 1 spike".
std::string Title(const Message& message);
// `base_url` is the dashboard's URL, with no trailing slash.
std::string LinkOf(const Notice& notice, const std::string& base_url);

}  // namespace treefall::alerts
