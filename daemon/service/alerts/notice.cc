#include "daemon/service/alerts/notice.h"

#include "analysis/json/reader.h"

namespace treefall::alerts {
namespace {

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

uint64_t TotalOf(const Message& message) {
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
