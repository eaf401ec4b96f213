// Finds the events that trigger a rule, and queues a notice for each in the rule's state. Times are
// in nanoseconds since the epoch.
#pragma once

#include "absl/status/status.h"
#include "daemon/service/alerts/rule_state.h"
#include "storage/store.h"

namespace treefall::alerts {

// Finds the new issues and regressions after the state's cursor. An event whose issue does not
// match the rule's query yet joins `state.waiting`.
absl::Status FindIssueEvents(const Rule& rule, QueryStore& store, int64_t now, RuleState& state);

// Finds the waiting events whose issues now match the rule's query.
absl::Status RecheckWaiting(const Rule& rule, QueryStore& store, int64_t now, RuleState& state);

// Finds the issues whose last spike window is far above their baseline rate.
absl::Status FindSpikes(const Rule& rule, QueryStore& store, int64_t now, RuleState& state);

}  // namespace treefall::alerts
