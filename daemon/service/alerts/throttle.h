// Turns notices into messages, so that a storm becomes one summary.
#pragma once

#include "daemon/config/alert_rules.h"
#include "daemon/service/alerts/notice.h"

namespace treefall::alerts {

void Hold(const Rule& rule, Notice notice, int64_t now_unix_nanos, RuleState& state);

// Moves to the outbox what may be sent now. The caller gives those messages their ids.
void Release(const Rule& rule, int64_t now_unix_nanos, RuleState& state);

}  // namespace treefall::alerts
