#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace treefall::alerts {

// One thing to tell. Its text is valid UTF-8, on one line.
struct Notice {
  std::string event;  // "new", "regressed" or "spike".
  std::string project, issue, type, message, place;
  uint64_t reports = 0;
  std::string issue_json;
};

// What is sent: one notice, or a summary.
struct Message {
  std::string id;
  int64_t made_unix_nanos = 0;
  bool is_summary = false;
  // Of a summary, only the first few.
  std::vector<Notice> notices;
  std::map<std::string, uint64_t> counts;  // By event.

  uint64_t total() const {
    uint64_t sum = 0;
    for (const auto& [event, count] : counts) sum += count;
    return sum;
  }
};

// An event whose issue has no report yet that the rule's query finds.
struct Waiting {
  bool is_new = false;
  std::string project, issue;
};

// All that a rule must remember across a restart.
struct RuleState {
  std::string cursor;  // Into the store's news.
  // What is not yet in a message, since `made_unix_nanos`, and when more of it last came.
  Message held;
  int64_t last_held = 0;
  std::vector<int64_t> sent_alone;  // When, within the window.
  int64_t summed_up = 0;
  std::vector<Message> outbox;
  std::vector<Waiting> waiting;  // Oldest first.
  // By issue, until when it is not to be called a spike.
  std::map<std::string, int64_t> quiet_until;
};

std::string Encode(const RuleState& state);
// A state that cannot be read starts afresh.
RuleState Decode(const std::string& text);

}  // namespace treefall::alerts
