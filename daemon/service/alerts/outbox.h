// What the outcome of an attempt does to a rule's state: which messages stay in its outbox, and
// whether the rule is failing. Times are in nanoseconds since the epoch.
#pragma once

#include <chrono>
#include <string>
#include <vector>

#include "daemon/service/alerts/rule_state.h"

namespace treefall::alerts {

// The result of one attempt. A mail can be accepted, refused and deferred at once, each for some of
// its recipients. The texts are shown to users, so they contain no secret.
struct Outcome {
  bool is_accepted = false;
  std::string refusal;      // Why a receiver will never take the message.
  std::string retry_cause;  // Why the message must be sent again.
  std::vector<std::string> finished_recipients;
  // Whether any other message would have failed too.
  bool is_receiver_down = false;
  std::chrono::seconds retry_after{0};
};

// Appends `cause` to a list of causes, up to a bounded length.
void AddCause(const std::string& cause, std::string& causes);

// What RecordOutcome did, for the log and the counters.
struct Recorded {
  bool is_first_acceptance = false;
  bool is_kept = false;    // The message stays in the outbox.
  std::string drop_cause;  // Why a receiver will never get the message.
};

// Does nothing if the outbox has no message with this id.
Recorded RecordOutcome(const Rule& rule, const std::string& id, const Outcome& outcome, int64_t now,
                       RuleState& state);

// Whether the receiver has asked not to be called now.
bool IsPaused(const RuleState& state, int64_t now);

// Forgets the failure and the pause if they are about another destination than the rule's.
void UpdateDestination(const Rule& rule, RuleState& state);

}  // namespace treefall::alerts
