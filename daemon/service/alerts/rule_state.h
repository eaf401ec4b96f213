// What an alert rule remembers, and how that is kept. storage/model/stored.proto has the fields.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include "daemon/config/alert_rules.h"
#include "treefall/model/stored.pb.h"

namespace treefall::alerts {

using RuleState = stored::AlertState;
using Notice = RuleState::Notice;
using Message = RuleState::Message;
using Waiting = RuleState::Waiting;

// The number of notices of each event, in a fixed order.
inline std::map<std::string, uint64_t> CountsOf(const Message& message) {
  return {message.counts().begin(), message.counts().end()};
}

uint64_t TotalOf(const Message& message);

// Reads the JSON in which earlier versions stored a rule's state. What cannot be read is left
// empty.
RuleState StateFromJson(const std::string& text);

void Hold(const Rule& rule, Notice notice, int64_t now_unix_nanos, RuleState& state);

// Moves to the outbox what may be sent now. The caller gives those messages their ids.
void Release(const Rule& rule, int64_t now_unix_nanos, RuleState& state);

}  // namespace treefall::alerts
