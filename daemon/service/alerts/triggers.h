// What a rule has to tell. Each holds its notices in the state.
#pragma once

#include "absl/status/status.h"
#include "daemon/config/alert_rules.h"
#include "daemon/service/alerts/rule_state.h"
#include "storage/query_store.h"

namespace treefall::alerts {

// New issues and regressions since the state's cursor.
absl::Status FindNews(const Rule& rule, QueryStore& store, int64_t now_unix_nanos,
                      RuleState& state);

// Those of the waiting events that the query finds by now.
absl::Status FindWaiting(const Rule& rule, QueryStore& store, int64_t now_unix_nanos,
                         RuleState& state);

absl::Status FindSpikes(const Rule& rule, QueryStore& store, int64_t now_unix_nanos,
                        RuleState& state);

}  // namespace treefall::alerts
