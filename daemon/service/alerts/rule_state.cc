#include "daemon/service/alerts/rule_state.h"

#include <algorithm>
#include <utility>

#include "analysis/json/reader.h"

namespace treefall::alerts {
namespace {

using std::chrono::nanoseconds;
using std::chrono::seconds;

constexpr int kMaxSummaryNotices = 10;
// A few messages that fail do not hold up later ones. With this many the receiver is probably down,
// so later notices wait, and become one summary.
constexpr int kMaxUnsentMessages = 10;
// Notices wait until none has arrived for kDebounce, so that the start of a burst is not sent one
// by one. They wait for that no longer than kMaxDebounce.
constexpr nanoseconds kDebounce = seconds(1);
constexpr nanoseconds kMaxDebounce = seconds(10);

int64_t IntegerIn(const Json& json) { return json.Integer().value_or(0); }

void ReadMessage(const Json& json, Message& message) {
  message.set_id(json["id"].text());
  message.set_made_unix_nanos(IntegerIn(json["made_unix_nanos"]));
  message.set_is_summary(json["is_summary"].is_true());
  for (const Json& count : json["counts"].items())
    (*message.mutable_counts())[count.name()] = IntegerIn(count);
  for (const Json& item : json["notices"].items()) {
    Notice& notice = *message.add_notices();
    notice.set_event(item["event"].text());
    notice.set_project(item["project"].text());
    notice.set_issue(item["issue"].text());
    notice.set_type(item["type"].text());
    notice.set_message(item["message"].text());
    notice.set_place(item["place"].text());
    notice.set_reports(IntegerIn(item["reports"]));
    notice.set_issue_json(item["issue_json"].text());
  }
}

}  // namespace

void QueueNotice(const Rule& rule, Notice notice, int64_t now, RuleState& state) {
  Message& held = *state.mutable_held();
  if (CountNotices(held) == 0) held.set_made_unix_nanos(now);
  state.set_last_held_unix_nanos(now);
  ++(*held.mutable_counts())[notice.event()];
  if (held.notices_size() < std::max<int64_t>(kMaxSummaryNotices, rule.limit))
    *held.add_notices() = std::move(notice);
}

void FlushNotices(const Rule& rule, int64_t now, RuleState& state) {
  // A time in the future means that the clock was set back.
  const auto is_within = [&](int64_t time, nanoseconds span) {
    return time <= now && nanoseconds(now - time) < span;
  };
  auto& sent = *state.mutable_sent_alone_unix_nanos();
  sent.erase(std::remove_if(sent.begin(), sent.end(),
                            [&](int64_t time) { return !is_within(time, rule.window); }),
             sent.end());
  const Message& held = state.held();
  const uint64_t total = CountNotices(held);
  const bool is_debouncing = is_within(state.last_held_unix_nanos(), kDebounce) &&
                             is_within(held.made_unix_nanos(), kMaxDebounce);
  const auto unsent = std::ranges::count(state.outbox(), false, &Message::is_partly_sent);
  if (total == 0 || is_debouncing || unsent >= kMaxUnsentMessages) return;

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
    while (summary.notices_size() > kMaxSummaryNotices) summary.mutable_notices()->RemoveLast();
    state.set_summed_up_unix_nanos(now);
    // The summary uses up the whole limit of this window.
    sent.Clear();
    sent.Resize(static_cast<int>(rule.limit), now);
  } else {
    return;
  }
  state.clear_held();
}

uint64_t CountNotices(const Message& message) {
  uint64_t total = 0;
  for (const auto& [event, count] : message.counts()) total += count;
  return total;
}

RuleState StateFromJson(const std::string& text) {
  const Json json = Json::Parse(text).value_or(Json());
  RuleState state;
  state.set_cursor(json["cursor"].text());
  ReadMessage(json["held"], *state.mutable_held());
  state.set_last_held_unix_nanos(IntegerIn(json["last_held"]));
  for (const Json& time : json["sent_alone"].items())
    state.add_sent_alone_unix_nanos(IntegerIn(time));
  state.set_summed_up_unix_nanos(IntegerIn(json["summed_up"]));
  for (const Json& message : json["outbox"].items()) ReadMessage(message, *state.add_outbox());
  for (const Json& item : json["waiting"].items()) {
    Waiting& event = *state.add_waiting();
    event.set_is_new(item["is_new"].is_true());
    event.set_project(item["project"].text());
    event.set_issue(item["issue"].text());
  }
  for (const Json& time : json["quiet_until"].items())
    (*state.mutable_quiet_until())[time.name()] = IntegerIn(time);
  return state;
}

}  // namespace treefall::alerts
