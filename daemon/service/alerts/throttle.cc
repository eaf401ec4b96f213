#include "daemon/service/alerts/throttle.h"

#include <algorithm>
#include <utility>

namespace treefall::alerts {
namespace {

using std::chrono::nanoseconds;
using std::chrono::seconds;

constexpr int kNamedInASummary = 10;
// What is held waits for this much quiet, so that the start of a storm is not sent piece by piece,
// but no longer than the second.
constexpr nanoseconds kQuiet = seconds(1);
constexpr nanoseconds kLongestWait = seconds(10);

}  // namespace

void Hold(const Rule& rule, Notice notice, int64_t now, RuleState& state) {
  Message& held = *state.mutable_held();
  if (TotalOf(held) == 0) held.set_made_unix_nanos(now);
  state.set_last_held_unix_nanos(now);
  ++(*held.mutable_counts())[notice.event()];
  if (held.notices_size() < std::max<int64_t>(kNamedInASummary, rule.limit))
    *held.add_notices() = std::move(notice);
}

void Release(const Rule& rule, int64_t now, RuleState& state) {
  // A time in the future means that the clock was set back.
  const auto is_within = [&](int64_t time, nanoseconds span) {
    return time <= now && nanoseconds(now - time) < span;
  };
  auto& sent = *state.mutable_sent_alone_unix_nanos();
  sent.erase(std::remove_if(sent.begin(), sent.end(),
                            [&](int64_t time) { return !is_within(time, rule.window); }),
             sent.end());
  const Message& held = state.held();
  const uint64_t total = TotalOf(held);
  const bool is_gathering = is_within(state.last_held_unix_nanos(), kQuiet) &&
                            is_within(held.made_unix_nanos(), kLongestWait);
  if (total == 0 || is_gathering || !state.outbox().empty()) return;

  if (std::cmp_less_equal(sent.size() + total, rule.limit) &&
      std::cmp_equal(total, held.notices_size())) {
    for (const Notice& notice : held.notices()) {
      Message& single = *state.add_outbox();
      single.set_made_unix_nanos(now);
      *single.add_notices() = notice;
      (*single.mutable_counts())[notice.event()] = 1;
      sent.Add(now);
    }
  } else if (!is_within(state.summed_up_unix_nanos(), rule.window)) {
    Message& summary = *state.add_outbox() = held;
    summary.set_is_summary(true);
    summary.set_made_unix_nanos(now);
    while (summary.notices_size() > kNamedInASummary) summary.mutable_notices()->RemoveLast();
    state.set_summed_up_unix_nanos(now);
    // The summary uses up the whole limit of this window.
    sent.Clear();
    sent.Resize(static_cast<int>(rule.limit), now);
  } else {
    return;
  }
  state.clear_held();
}

}  // namespace treefall::alerts
