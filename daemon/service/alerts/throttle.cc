#include "daemon/service/alerts/throttle.h"

#include <algorithm>
#include <utility>

namespace treefall::alerts {
namespace {

using std::chrono::nanoseconds;
using std::chrono::seconds;

constexpr size_t kNamedInASummary = 10;
// What is held waits for this much quiet, so that the start of a storm is not sent piece by piece,
// but no longer than the second.
constexpr nanoseconds kQuiet = seconds(1);
constexpr nanoseconds kLongestWait = seconds(10);

}  // namespace

void Hold(const Rule& rule, Notice notice, int64_t now, RuleState& state) {
  Message& held = state.held;
  if (held.total() == 0) held.made_unix_nanos = now;
  state.last_held = now;
  ++held.counts[notice.event];
  if (held.notices.size() < std::max<size_t>(kNamedInASummary, rule.limit)) {
    held.notices.push_back(std::move(notice));
  }
}

void Release(const Rule& rule, int64_t now, RuleState& state) {
  // A time in the future means that the clock was set back.
  const auto is_within = [&](int64_t time, nanoseconds span) {
    return time <= now && nanoseconds(now - time) < span;
  };
  std::erase_if(state.sent_alone, [&](int64_t time) { return !is_within(time, rule.window); });
  const Message& held = state.held;
  const bool is_gathering =
      is_within(state.last_held, kQuiet) && is_within(held.made_unix_nanos, kLongestWait);
  if (held.total() == 0 || is_gathering || !state.outbox.empty()) return;

  if (std::cmp_less_equal(state.sent_alone.size() + held.total(), rule.limit) &&
      held.total() == held.notices.size()) {
    for (const Notice& notice : held.notices) {
      state.outbox.push_back({"", now, false, {notice}, {{notice.event, 1}}});
      state.sent_alone.push_back(now);
    }
  } else if (!is_within(state.summed_up, rule.window)) {
    Message& summary = state.outbox.emplace_back(held);
    summary.is_summary = true;
    summary.made_unix_nanos = state.summed_up = now;
    summary.notices.resize(std::min(summary.notices.size(), kNamedInASummary));
    state.sent_alone.assign(rule.limit, now);  // It stands for all of this window's.
  } else {
    return;
  }
  state.held = {};
}

}  // namespace treefall::alerts
