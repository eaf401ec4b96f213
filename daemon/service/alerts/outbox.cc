#include "daemon/service/alerts/outbox.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "storage/model/records.h"

namespace treefall::alerts {
namespace {

constexpr std::chrono::nanoseconds kGiveUpAfter = std::chrono::hours(24);
constexpr std::chrono::seconds kMaxPause = std::chrono::hours(1);
// Mail goes on while one recipient defers it, so what waits for that recipient needs a bound. This
// many messages may wait, beyond those of one window.
constexpr int kMaxBacklog = 50;

// Returns why the daemon stops retrying `message`, or an empty string.
std::string ReasonToGiveUp(const Rule& rule, const Message& message, int64_t now,
                           const RuleState& state) {
  if (now - message.made_unix_nanos() > kGiveUpAfter.count()) return "gave up after a day";
  const bool is_full = state.outbox_size() > kMaxBacklog + rule.limit;
  return is_full && message.is_partly_sent() ? "gave up because too many messages wait" : "";
}

}  // namespace

void AddCause(const std::string& cause, std::string& causes) {
  constexpr size_t kMaxBytes = 1000;
  if (cause.empty() || causes.size() > kMaxBytes) return;
  absl::StrAppend(&causes, causes.empty() ? "" : "; ", cause);
}

Recorded RecordOutcome(const Rule& rule, const std::string& id, const Outcome& outcome, int64_t now,
                       RuleState& state) {
  auto& outbox = *state.mutable_outbox();
  const auto message = std::find_if(outbox.begin(), outbox.end(),
                                    [&](const Message& each) { return each.id() == id; });
  if (message == outbox.end()) return {};
  if (outcome.retry_after.count() > 0) {
    state.set_paused_until_unix_nanos(
        now + std::chrono::nanoseconds(std::min(outcome.retry_after, kMaxPause)).count());
  }
  Recorded recorded{.is_first_acceptance = outcome.is_accepted && !message->is_partly_sent(),
                    .is_kept = !outcome.retry_cause.empty(),
                    .drop_cause = outcome.refusal};
  if (outcome.is_accepted) message->set_is_partly_sent(true);
  for (const std::string& address : outcome.finished_recipients)
    message->add_finished_recipients(address);
  if (const std::string reason = ReasonToGiveUp(rule, *message, now, state);
      recorded.is_kept && !reason.empty()) {
    recorded.is_kept = false;
    AddCause(absl::StrCat(outcome.retry_cause, "; ", reason), recorded.drop_cause);
  }

  const bool is_first_drop = !recorded.drop_cause.empty() && message->refusal().empty();
  AddCause(recorded.drop_cause, *message->mutable_refusal());
  std::string cause = message->refusal();
  if (recorded.is_kept) {
    AddCause(outcome.retry_cause, cause);
    message->set_has_failed(true);
  } else {
    outbox.erase(message);
  }

  if (!cause.empty()) {
    if (!state.has_failure()) state.mutable_failure()->set_since_unix_nanos(now);
    state.mutable_failure()->set_cause(cause);
    state.mutable_failure()->set_dropped(state.failure().dropped() + (is_first_drop ? 1 : 0));
  } else if (std::ranges::none_of(state.outbox(), &Message::has_failed)) {
    state.clear_failure();
  }
  return recorded;
}

bool IsPaused(const RuleState& state, int64_t now) {
  // A longer pause means that the clock was set back.
  const std::chrono::nanoseconds left(state.paused_until_unix_nanos() - now);
  return left.count() > 0 && left <= kMaxPause;
}

void UpdateDestination(const Rule& rule, RuleState& state) {
  const uint64_t destination =
      IdOfContent(rule.webhook.empty() ? absl::StrCat(rule.mail.url, " ", rule.mail.from, " ",
                                                      absl::StrJoin(rule.to, " "))
                                       : rule.webhook);
  if (state.destination() == destination) return;
  state.set_destination(destination);
  state.clear_failure();
  state.clear_paused_until_unix_nanos();
}

}  // namespace treefall::alerts
