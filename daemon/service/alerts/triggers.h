// Finds the events that trigger an alert rule. Each function queues its notices in `state`.
#pragma once

#include "absl/status/status.h"
#include "daemon/config/alert_rules.h"
#include "daemon/service/alerts/rule_state.h"
#include "storage/query_store.h"

namespace treefall::alerts {

// Finds the new issues and regressions after the state's cursor. An event whose issue does not
// match the rule's query yet joins `state.waiting`.
absl::Status FindIssueEvents(const Rule& rule, QueryStore& store, int64_t now_unix_nanos,
                             RuleState& state);

// Finds the waiting events whose issues now match the rule's query.
absl::Status RecheckWaiting(const Rule& rule, QueryStore& store, int64_t now_unix_nanos,
                            RuleState& state);

// Finds the issues with far more reports in the last spike window than their baseline rate.
absl::Status FindSpikes(const Rule& rule, QueryStore& store, int64_t now_unix_nanos,
                        RuleState& state);

}  // namespace treefall::alerts
