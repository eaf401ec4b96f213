// The stored state of an alert rule, and the throttle that turns its notices into messages, so that
// a burst becomes one summary. storage/model/stored.proto describes the fields.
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

// Returns the number of notices of each kind of event, sorted by kind.
inline std::map<std::string, uint64_t> SortedCounts(const Message& message) {
  return {message.counts().begin(), message.counts().end()};
}

uint64_t CountNotices(const Message& message);

// Reads the JSON in which earlier versions stored a rule's state. Unreadable fields stay empty.
RuleState StateFromJson(const std::string& text);

// Adds a notice to `state.held`, where it waits for FlushNotices.
void QueueNotice(const Rule& rule, Notice notice, int64_t now_unix_nanos, RuleState& state);

// Turns the queued notices into messages in the outbox, if the rule's rate limit allows it. The
// caller assigns the messages' ids.
void FlushNotices(const Rule& rule, int64_t now_unix_nanos, RuleState& state);

}  // namespace treefall::alerts
