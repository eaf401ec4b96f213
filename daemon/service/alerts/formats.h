// A message in each format. Reports' text cannot become markup, a mention or a header in any.
#pragma once

#include <string>

#include "daemon/config/alert_rules.h"
#include "daemon/service/alerts/notice.h"
#include "treefall/v1/issue.pb.h"

namespace treefall::alerts {

Notice NoticeOf(std::string event, const v1::Issue& issue);

// `site` is the dashboard's address, with no slash at its end.
std::string AsWebhook(const Rule& rule, const Message& message, const std::string& site);
std::string AsSlack(const Rule& rule, const Message& message, const std::string& site);
std::string AsMail(const Rule& rule, const Message& message, const std::string& site);

}  // namespace treefall::alerts
